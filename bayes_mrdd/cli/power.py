"""The command that plans a study."""

from typing import Annotated, Any

import bayes_mrdd as mrdd
from bayes_mrdd.cli import options as o
from bayes_mrdd.cli.analyse import given
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.text import read_value


def _number(text: str) -> Any:
    return o.design(text, "N[,N...]")


def power(
    design: Annotated[str, o.design("I to VI, as in Schochet (2008).", "NAME[,NAME...]")],
    assignment: Annotated[str, o.design("rd by a cutoff, or ra at random.", "rd|ra|rd,ra")],
    students: Annotated[str, _number("Students in a classroom.")],
    schools: Annotated[str | None, _number("Schools in the study.")] = None,
    effect: Annotated[str | None, _number("The effect to detect, in SDs of the outcome.")] = None,
    classrooms: Annotated[str | None, _number("Classrooms in a school; 1 by default.")] = None,
    response_rate: Annotated[str | None, _number("The share with an outcome; 1.")] = None,
    treated_share: Annotated[str | None, _number("The share that is treated; 0.5.")] = None,
    icc_school: Annotated[str | None, _number("The variance share between schools.")] = None,
    icc_classroom: Annotated[str | None, _number("The share between classrooms.")] = None,
    impact_variance: Annotated[str | None, _number("The variance of schools' effects.")] = None,
    r2: Annotated[str | None, _number("The share that the score and covariates explain.")] = None,
    r2_school: Annotated[str | None, _number("In place of --r2, between schools.")] = None,
    r2_classroom: Annotated[str | None, _number("The same between classrooms.")] = None,
    r2_student: Annotated[str | None, _number("The same between students.")] = None,
    r2_impact: Annotated[str | None, _number("The same for schools' effects.")] = None,
    covariates: Annotated[str | None, _number("How many use up degrees of freedom.")] = None,
    scores: Annotated[str | None, o.design("normal (default) or uniform.", "NAME")] = None,
    design_effect: Annotated[str | None, _number("In place of --scores.")] = None,
    no_show_rate: Annotated[str | None, _number("The treated who do not take part.")] = None,
    crossover_rate: Annotated[str | None, _number("The controls who do.")] = None,
    alpha: Annotated[str | None, _number("The test's level; 0.05.")] = None,
    tails: Annotated[str | None, _number("1 or 2 (default).")] = None,
    power: Annotated[str | None, _number("The power to plan for; 0.8.")] = None,
    rule: Annotated[str | None, o.design("For schools: safe (default) or paper.", "NAME")] = None,
    form: o.Format = "table",
) -> None:
    """Plan an RD or a trial.

    --schools gives the minimum detectable effect, --effect the schools needed, and both the power.

    Values with commas between them give a row each.
    """
    inputs = {name: _values(text) for name, text in given(**locals()).items() if name != "form"}
    if schools is None and effect is None:
        raise DataError("Give --schools, --effect or both.")
    if rule is not None and schools is not None:
        raise DataError("--rule is for finding the schools, so it cannot be used with --schools.")
    if power is not None and schools is not None and effect is not None:
        raise DataError("--schools and --effect decide the power, so --power cannot be given too.")
    # As a list, the question's own input shows in the table even when it has one value.
    for name in {"schools", "effect"} & set(inputs):
        inputs[name] = inputs[name] if isinstance(inputs[name], list) else [inputs[name]]
    if schools is None:
        table = mrdd.power.required_schools(mde=inputs.pop("effect"), **inputs)
    else:
        table = (mrdd.power.mde if effect is None else mrdd.power.power)(**inputs)
    from bayes_mrdd.cli.output import show_table

    show_table(table, form, table.to_string(index=False, float_format="{:.4g}".format))


def _values(text: str) -> Any:
    values = [read_value(word.strip()) for word in text.split(",")]
    return values if len(values) > 1 else values[0]
