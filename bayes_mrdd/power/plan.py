"""A planned study, checked, and the variance of its estimate under Schochet's six designs."""

import difflib
from dataclasses import dataclass, fields
from typing import Any

from bayes_mrdd.power.scores import design_effect
from bayes_mrdd.support.errors import DataError, check_choice, check_count, check_range, check_share

# What each design assigns, and the variance components beside the students'.
DESIGNS = {
    "I": ("students", ()),
    "II": ("classrooms", ("icc_classroom",)),
    "III": ("schools", ("icc_school",)),
    "IV": ("students", ("icc_school", "impact_variance")),
    "V": ("classrooms", ("icc_school", "icc_classroom", "impact_variance")),
    "VI": ("schools", ("icc_school", "icc_classroom")),
}


@dataclass(frozen=True)
class Plan:
    """The inputs that `mde` documents."""

    design: str
    assignment: str
    students: float
    classrooms: float = 1
    response_rate: float = 1.0
    treated_share: float = 0.5
    icc_school: float | None = None
    icc_classroom: float | None = None
    impact_variance: float | None = None
    r2: float = 0.0
    r2_school: float | None = None
    r2_classroom: float | None = None
    r2_student: float | None = None
    r2_impact: float | None = None
    covariates: int = 0
    scores: str | None = None
    design_effect: float | None = None
    no_show_rate: float = 0.0
    crossover_rate: float = 0.0
    alpha: float = 0.05
    tails: int = 2

    def __post_init__(self) -> None:
        check_choice("design", self.design, DESIGNS)
        check_choice("assignment", self.assignment, ["rd", "ra"])
        check_share("treated_share", self.treated_share)
        check_count("covariates", self.covariates, 0)
        check_range("students", self.students, 1)
        check_range("classrooms", self.classrooms, 1)
        if self.response_rate != 1:
            check_share("response_rate", self.response_rate)
        for field in fields(self):
            value = getattr(self, field.name)
            is_share = field.name.startswith(("icc_", "r2", "no_show", "crossover"))
            if is_share and (value is not None or field.default is not None):
                check_range(field.name, value, 0, 1)
        if self.impact_variance is not None:
            check_range("impact_variance", self.impact_variance, 0)
        self._check_together()

    def _check_together(self) -> None:
        assigned, components = DESIGNS[self.design]
        for name in components:
            if getattr(self, name) is None:
                raise DataError(f"Design {self.design} needs {name}=; give 0 if there is none.")
        if (self.icc_school or 0) + (self.icc_classroom or 0) > 1:
            raise DataError(
                f"icc_school ({self.icc_school:g}) and icc_classroom ({self.icc_classroom:g}) are "
                "shares of one variance, so they cannot sum to more than 1."
            )
        if self.compliance < 1e-12:
            raise DataError(
                f"no_show_rate ({self.no_show_rate:g}) and crossover_rate "
                f"({self.crossover_rate:g}) leave no compliance. They must sum to less than 1."
            )
        if assigned != "schools" and self._units_a_school <= 1:
            raise DataError(
                f"Design {self.design} assigns {assigned} within schools, so each school needs "
                f"more than one. Raise {assigned}=."
            )
        if self.scores is not None and self.design_effect is not None:
            raise DataError("Give scores or design_effect, not both.")
        if self.design_effect is not None:
            check_range("design_effect", self.design_effect, 1)
        elif self.scores is not None:
            check_choice("Without design_effect=, scores", self.scores, ["normal", "uniform"])

    @property
    def compliance(self) -> float:
        return 1 - self.no_show_rate - self.crossover_rate

    def df(self, schools: float) -> float:
        """The units that carry the comparison, less the coefficients fitted at their level."""
        assigned, components = DESIGNS[self.design]
        if "impact_variance" in components:
            return schools - 1 - self.covariates
        slopes = self.covariates + (self.assignment == "rd")
        if assigned == "schools":
            return schools - 2 - slopes
        return schools * (self._units_a_school - 1) - 1 - slopes

    def unit_variance(self, decimals: int | None = None) -> float:
        """The estimate's variance times the number of schools.

        `decimals` rounds a design effect that was not given.
        """
        assigned, components = DESIGNS[self.design]
        school, classroom, impact = (
            getattr(self, name) if name in components else 0.0
            for name in ("icc_school", "icc_classroom", "impact_variance")
        )
        noise = (1 - school - classroom) * self._left(self.r2_student) / self._students_a_school
        noise += classroom * self._left(self.r2_classroom) / self.classrooms
        if assigned == "schools":
            noise += school * self._left(self.r2_school)
        balance = self.treated_share * (1 - self.treated_share)
        variance = impact * self._left(self.r2_impact) + self._cost(decimals) / balance * noise
        if variance <= 0:
            raise DataError("r2 and the ICCs leave no variance unexplained. Lower r2.")
        return variance / self.compliance**2

    def _cost(self, decimals: int | None) -> float:
        if self.assignment == "ra":
            return 1.0
        if self.design_effect is not None:
            return self.design_effect
        cost = design_effect(self.scores or "normal", treated_share=self.treated_share)
        return cost if decimals is None else round(cost, decimals)

    def _left(self, r2: float | None) -> float:
        return 1 - (self.r2 if r2 is None else r2)

    @property
    def _students_a_school(self) -> float:
        return self.classrooms * self.students * self.response_rate

    @property
    def _units_a_school(self) -> float:
        by_classroom = DESIGNS[self.design][0] == "classrooms"
        return self.classrooms if by_classroom else self._students_a_school


def read_plan(inputs: dict[str, Any]) -> Plan:
    known = [field.name for field in fields(Plan)]
    for name in inputs:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {close[0]}?" if close else f"The inputs are {', '.join(known)}."
            raise DataError(f"A plan has no input {name!r}. {hint}")
    for name in ("design", "assignment", "students"):
        if name not in inputs:
            raise DataError(f"A plan needs {name}=. See help(bayes_mrdd.power.mde).")
    return Plan(**inputs)
