"""Scenarios: named sets of a generator's arguments."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from bayes_mrdd.combinations import combinations, varying
from bayes_mrdd.errors import DataError

Scenarios = dict[str, dict[str, Any]]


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
