"""Are the estimates in Schochet's (2008) six designs as precise as `mrdd.power` predicts?

Run `python -m benchmarks.six_designs`. Each study is simulated, with an outcome whose SD is 1.
"""

import math
import warnings

import numpy as np
import pandas as pd

import bayes_mrdd as mrdd
from benchmarks import measure

STUDIES, SCHOOLS, CLASSROOMS, STUDENTS = 500, 40, 4, 10
# What each design assigns, and the variances of schools, classrooms and schools' effects.
DESIGNS = {
    "I": ("student", 0, 0, 0),
    "II": ("classroom", 0, 0.15, 0),
    "III": ("school", 0.15, 0, 0),
    "IV": ("student", 0.15, 0, 0.045),
    "V": ("classroom", 0.15, 0.15, 0.045),
    "VI": ("school", 0.15, 0.15, 0),
}
# The site and the cluster, and the references for an RD and for a trial.
ANALYSES = {
    "I": ("school", None, "llr", "FE"),
    "II": ("school", "classroom", "llr", "FE"),
    "III": (None, "school", "pooled", "pooled"),
    "IV": ("school", None, "firc1", "ML-FIRC"),
    "V": ("school", "classroom", "firc1", "ML-FIRC"),
    "VI": (None, "school", "pooled", "pooled"),
}


def estimate(design: str, assignment: str, rng: np.random.Generator) -> pd.Series:
    unit, *variances = DESIGNS[design]
    student = np.arange(SCHOOLS * CLASSROOMS * STUDENTS)
    rows = pd.DataFrame({"student": student, "classroom": student // STUDENTS})
    rows["school"] = rows["classroom"] // CLASSROOMS

    def normal(level: str, variance: float) -> np.ndarray:
        return rng.normal(0, math.sqrt(variance), len(rows))[rows[level]]

    rows["score"] = normal(unit, 1)
    rows["assigned"] = rows["score"] < 0 if assignment == "rd" else rows[unit] % 2 == 0
    rows["outcome"] = (
        normal("school", variances[0])
        + normal("classroom", variances[1])
        + normal("school", variances[2]) * rows["assigned"]
        + normal("student", 1 - sum(variances[:2]))
    )
    site, cluster, for_rd, for_trial = ANALYSES[design]
    columns = {"outcome": "outcome", "site": site, "cluster": cluster}
    if assignment == "ra":
        found = mrdd.Trial(rows, **columns, assigned="assigned").reference(for_trial)
    else:
        rule = {"cutoff": 0, "treated": "<", "bandwidth": math.inf, "separate_slopes": False}
        found = mrdd.SharpRD(rows, **columns, running="score", **rule).reference(for_rd)
    return found.summary().loc["effect"]


def predicted_sd(design: str, assignment: str) -> float:
    """The minimum detectable effect, over its multiplier."""
    names = "icc_school", "icc_classroom", "impact_variance"
    plan = {name: x for name, x in zip(names, DESIGNS[design][1:], strict=True) if x}
    plan |= {"design": design, "assignment": assignment, "schools": SCHOOLS * 10**4}
    mde = mrdd.power.mde(classrooms=CLASSROOMS, students=STUDENTS, **plan)
    return 100 * mde / mrdd.power.multiplier()


def main() -> None:
    warnings.simplefilter("ignore", mrdd.MrddWarning)
    measure.heading(f"Six designs: {STUDIES} simulated studies of {SCHOOLS} schools each")
    for design in DESIGNS:
        for assignment in ("ra", "rd"):
            rng = np.random.default_rng([1, *design.encode(), *assignment.encode()])
            found = pd.DataFrame([estimate(design, assignment, rng) for _ in range(STUDIES)])
            sd, predicted = found["estimate"].std(), predicted_sd(design, assignment)
            covered = found.eval("lower < 0 < upper").mean()
            print(
                f"{design} {assignment}: SD {sd:.4f} against {predicted:.4f}, a ratio of "
                f"{sd / predicted:.2f}; coverage {covered:.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
