"""What a simulation study crosses: scenarios and estimators, as users write them."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_mrdd.support.combinations import combinations, varying
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.text import read_value

Scenarios = dict[str, dict[str, Any]]
_COLUMNS = ["estimate", "se", "lower", "upper"]


def grid(**arguments: Any) -> Scenarios:
    """A scenario for each combination of the arguments that are lists; the others are shared.

    Examples
    --------
    >>> grid(sites=[30, 150], effect_sd=0.1)
    {'sites=30': {'sites': 30, 'effect_sd': 0.1}, 'sites=150': {'sites': 150, 'effect_sd': 0.1}}
    """
    arguments |= varying(arguments)
    return _by_name((_name(x or arguments), arguments | x) for x in combinations(arguments))


def read_scenarios(given: Any, generator: Callable[..., Any]) -> Scenarios:
    """From a dict by name, a list, or None for the generator's defaults."""
    given = [{}] if given is None else given
    listed = list(given.values() if isinstance(given, Mapping) else _as_list(given))
    if not listed or not all(isinstance(x, Mapping) for x in listed):
        raise DataError(
            "scenarios must be a list of dicts of the generator's arguments, or a dict of them by "
            "name, such as grid(sites=[30, 150]) makes."
        )
    names = map(str, given) if isinstance(given, Mapping) else map(_name, listed)
    scenarios = _by_name(zip(names, map(dict, listed), strict=True))
    for name, arguments in scenarios.items():
        if "seed" in arguments:
            raise DataError(f"The scenario {name!r} sets seed, but each replicate has its own.")
        try:
            inspect.signature(generator).bind(seed=0, **arguments)
        except TypeError as error:
            raise DataError(f"The generator cannot take the scenario {name!r}: {error}.") from None
    return scenarios


def _as_list(given: Any) -> Iterable[Any]:
    return given if isinstance(given, Iterable) else []


def _name(arguments: Mapping[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in arguments.items()) or "defaults"


def _by_name(pairs: Iterable[tuple[str, dict[str, Any]]]) -> Scenarios:
    scenarios = {}
    for name, arguments in pairs:
        if name in scenarios:
            raise DataError(f"The scenario {name!r} is given twice.")
        scenarios[name] = arguments
    return scenarios


@dataclass(frozen=True)
class Estimator:
    """`how` is a function; or "bayes" or a reference's name, with its `options`."""

    how: str | Callable[..., Any]
    options: Mapping[str, Any]

    def __call__(self, study: Any, seed: int, level: float) -> pd.DataFrame:
        """A row a quantity, with the columns estimate, se, lower and upper."""
        options = dict(self.options)
        if self.how == "bayes":
            method, arguments = study.fit, [options.pop("model", None)]
        elif isinstance(self.how, str):
            method, arguments = study.reference, [self.how]
        else:
            method, arguments = self.how, [study]
        offered = {"seed": seed, "level": level, "cores": 1, "progress": False}
        taken = {k: v for k, v in offered.items() if k in inspect.signature(method).parameters}
        result = method(*arguments, **taken | options)
        table = result if isinstance(result, pd.DataFrame) else None
        table = result.summary(level) if table is None and hasattr(result, "summary") else table
        if not isinstance(table, pd.DataFrame) or "estimate" not in table:
            raise DataError(
                "An estimator must return a result, or a table with a row for each quantity and "
                f"the columns estimate, lower and upper; not a {type(result).__name__}."
            )
        return table.reindex(columns=_COLUMNS).astype(float)


def read_estimators(given: Any) -> dict[str, Estimator]:
    """By label, from one estimator, a list, or a dict by label."""
    if isinstance(given, Mapping):
        pairs = [(str(label), x) for label, x in given.items()]
    else:
        listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        pairs = [(str(getattr(x, "__name__", x)), x) for x in listed]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise DataError("Give at least one estimator, each with a name of its own, as in a dict.")
    return {label: _read(x) for label, x in pairs}


def _read(given: Any) -> Estimator:
    if callable(given):
        return Estimator(given, {})
    name, *words = (given.split() if isinstance(given, str) else None) or [""]
    options = [word.partition("=") for word in words]
    if not name or not all(option and value for option, _, value in options):
        raise DataError(
            "An estimator is a function of the study, or a name with options, such as "
            f"'bayes model=firc1' or 'firc2 method=ml'; not {given!r}."
        )
    return Estimator(name, {option: read_value(value) for option, _, value in options})
