"""Priors as plain records, scaled to the data and replaceable."""

import math
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_mrdd.sampling.compat import quiet_compiler
from bayes_mrdd.sampling.lazy import pm, pytensor
from bayes_mrdd.storage.records import saved
from bayes_mrdd.support import html
from bayes_mrdd.support.errors import DataError, check_choice, is_number
from bayes_mrdd.support.text import listing, number

_ONE_CHANGE_OF_FLAGS = threading.RLock()
REAL = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)
FAMILIES = {
    "gaussian": "",
    "bernoulli": "a logit model{intercepts}; effects are differences in probability",
    "student_t": "Student-t errors{intercepts}",
    "two_part": (
        "a logit model of whether the outcome is above zero and a generalised gamma model of how "
        "far{intercepts}; effects are differences in the mean"
    ),
}


@saved("prior")
@dataclass(frozen=True, eq=False)
class Prior:
    """A distribution by its PyMC name. With `truncated`, it is cut off at `support`."""

    family: str
    parameters: Mapping[str, Any]
    support: tuple[float, float] = REAL
    truncated: bool = False

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            shown = ", ".join(f"{x:.4g}" for x in np.ravel(value))
            return f"[{shown}]" if np.size(value) > 1 else shown

        if not self.parameters:
            return self.family
        numbers = ", ".join(f"{name}={show(value)}" for name, value in self.parameters.items())
        cut = f" from {number(self.support[0])} to {number(self.support[1])}"
        return f"{self.family}({numbers}){cut if self.truncated else ''}"

    def entry(self, position: int) -> "Prior":
        """The prior of one entry of a vector."""
        parameters = {k: np.take(v, position, mode="clip") for k, v in self.parameters.items()}
        return Prior(self.family, parameters, self.support, self.truncated)

    def log_density(self, at: np.ndarray) -> np.ndarray:
        """Up to a constant. The usual families do without PreliZ, which is slow to load."""
        match self.family, self.parameters:
            case "Normal", {"mu": mu, "sigma": sigma}:
                return -(((at - mu) / sigma) ** 2) / 2
            case "LogNormal", {"mu": mu, "sigma": sigma}:
                return -(((np.log(at) - mu) / sigma) ** 2) / 2 - np.log(at)
            case "HalfStudentT", {"nu": nu, "sigma": sigma}:
                return -(nu + 1) / 2 * np.log1p((at / sigma) ** 2 / nu)
        return np.log(np.maximum(self.density(at), 1e-300))

    def density(self, at: np.ndarray) -> np.ndarray:
        with quiet_compiler():
            import preliz

            distribution = getattr(preliz, self.family)(**self.parameters)
            if self.truncated:
                distribution = preliz.Truncated(distribution, *self.support)
            return np.asarray(distribution.pdf(at))


@saved("priors")
@dataclass(frozen=True, eq=False)
class Priors(Mapping[str, Prior]):
    """A model's priors by parameter name, in the outcome's units."""

    by_name: Mapping[str, Prior]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Prior:
        return self.by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.by_name)

    def __len__(self) -> int:
        return len(self.by_name)

    def __repr__(self) -> str:
        width = max(map(len, self))
        return "\n".join(f"{name:<{width}} ~ {self._in_words(name)}" for name in self)

    def _repr_html_(self) -> str:
        words = pd.DataFrame({"prior": map(self._in_words, self)}, list(self))
        return html.block(html.table(words, "left"))

    def _in_words(self, name: str) -> str:
        shown = max([5, *map(np.size, self[name].parameters.values())])
        entries = f" for {listing(self.labels[name], shown)}" if name in self.labels else ""
        return f"{self[name]}{entries}"

    def _unlike(self, others: "Priors") -> list[str]:
        return [name for name in self if repr(self[name]) != repr(others[name])]

    def replace(self, replacements: Mapping[str, Any] | None) -> "Priors":
        """These priors with some swapped for the user's."""
        if not isinstance(replacements, Mapping | None):
            raise DataError("priors must be a dict, such as {'effect_sd': preliz.HalfNormal(0.1)}.")
        by_name = dict(self.by_name)
        for name, given in (replacements or {}).items():
            check_choice("A prior's name in this model", name, self)
            by_name[name] = self._read(name, given)
        return Priors(by_name, self.labels)

    def _read(self, name: str, given: Any) -> Prior:
        if self[name].family == "LKJ":
            eta = given.parameters.get("eta") if isinstance(given, Prior) else given
            if not (is_number(eta) and 0 < eta < math.inf):  # type: ignore[operator]
                raise DataError(f"The prior for {name!r} is LKJ's eta, a positive number.")
            return Prior("LKJ", {"eta": eta})
        convert = _from_pymc if hasattr(given, "owner") else _from_preliz
        prior = given if isinstance(given, Prior) else convert(name, given)
        if prior.support[0] < 0 <= self[name].support[0]:
            raise DataError(
                f"{name!r} cannot be negative, but its prior {prior} can. "
                "Use one such as preliz.HalfNormal."
            )
        size = len(self.labels.get(name, [name]))
        if any(np.size(value) not in (1, size) for value in prior.parameters.values()):
            raise DataError(f"The prior for {name!r} must give 1 or {size} of each parameter.")
        return prior


def _from_pymc(name: str, given: Any) -> Prior:
    """By PreliZ's conversion, which is trusted only if the two densities then agree."""
    with quiet_compiler():
        import preliz

        try:
            with _ONE_CHANGE_OF_FLAGS, pytensor.config.change_flags(mode="FAST_COMPILE"):
                prior = _from_preliz(name, converted := preliz.from_pymc(given))
                at = [converted.ppf(0.3), converted.ppf(0.8)]
                theirs = [np.exp(pm.logp(given, x, warn_rvs=False).eval()) for x in at]
            fixed = not pm.pytensorf.rvs_in_graph(given.owner.inputs)
            if fixed and np.allclose([prior.density(x) for x in at], theirs, rtol=1e-6, atol=0):
                return prior
        except (AttributeError, NotImplementedError, TypeError, ValueError):
            pass
    raise DataError(
        f"The prior for {name!r} must be one continuous distribution with fixed parameters, such "
        "as pm.HalfNormal.dist(0.1). For any other, edit study.model(explicit=True)."
    )


def _from_preliz(name: str, given: Any) -> Prior:
    truncated = type(given).__name__ == "Truncated"
    base = given.dist if truncated else given
    usable = (
        type(base).__module__.startswith("preliz")
        and getattr(base, "kind", None) == "continuous"
        and base.is_frozen
        and not hasattr(base, "dist")
    )
    if not usable:
        raise DataError(
            f"The prior for {name!r} must be a continuous PreliZ distribution with its parameters "
            "set, plain or truncated, such as preliz.HalfNormal(0.1), or a PyMC .dist(); "
            f"not a {type(given).__name__}."
        )
    lower, upper = given.support
    if type(base).__name__ == "TruncatedNormal":
        return Prior("Normal", {"mu": base.mu, "sigma": base.sigma}, (lower, upper), truncated=True)
    parameters = dict(zip(base.param_names, base.params, strict=True))
    support = float(np.min(lower)), float(np.max(upper))
    return Prior(type(base).__name__, parameters, support, truncated)


def pair_labels(names: tuple[str, ...]) -> tuple[str, ...]:
    """Labels for the correlations among these variables, in the kernels' order."""
    return tuple(f"{names[b]} & {names[a]}" for a in range(len(names)) for b in range(a))


def lkj_parts(prior: Prior, size: int) -> Prior:
    """Stretched over (-1, 1), these independent variables are the partial correlations.

    See Lewandowski, Kurowicka and Joe (2009).
    """
    n_given = np.tril_indices(size, -1)[1]
    shapes = np.squeeze(prior.parameters["eta"] + (size - 2 - n_given) / 2)
    return Prior("Beta", {"alpha": shapes, "beta": shapes}, (0.0, 1.0))


@saved("spec")
@dataclass(frozen=True)
class Spec:
    name: str
    family: str
    priors: Priors
    site_effects: str = "normal"


def location(scale: Any, centre: float = 0.0) -> Prior:
    """The default for a coefficient, or for several with a `scale` each."""
    return Prior("Normal", {"mu": centre, "sigma": 2.5 * _flat(scale)})


def penalised(residual_sd: Any) -> Prior:
    """For a spline's coefficients. Its columns carry the roughness."""
    return Prior("Normal", {"mu": 0.0, "sigma": _flat(residual_sd)})


def spread(scale: Any) -> Prior:
    """For an SD between sites."""
    return Prior("HalfStudentT", {"nu": 4.0, "sigma": _flat(scale)}, POSITIVE)


def slope_spread(residual_sd: Any) -> Prior:
    return Prior("Exponential", {"scale": 0.25 * _flat(residual_sd)}, POSITIVE)


def noise(residual_sd: Any) -> Prior:
    return Prior("HalfNormal", {"sigma": 2.5 * _flat(residual_sd)}, POSITIVE)


LKJ = Prior("LKJ", {"eta": 2.0})
STANDARD = Prior("Normal", {"mu": 0.0, "sigma": 1.0})


def _flat(scale: np.ndarray | float) -> np.ndarray | float:
    values = np.ravel(scale)
    return float(values[0]) if len(np.unique(values)) == 1 else values
