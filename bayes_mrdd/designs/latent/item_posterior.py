"""The posterior of the items, given the answers alone."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from bayes_mrdd.designs.latent.abilities import measurement_pilot
from bayes_mrdd.designs.latent.first_stage import Measured, means
from bayes_mrdd.designs.latent.items import scoring
from bayes_mrdd.designs.latent.parameters import OF_ITEMS, Parameters
from bayes_mrdd.designs.latent.quadrature import Quadrature
from bayes_mrdd.designs.latent.rows import LatentRows
from bayes_mrdd.sampling.priors import Prior

_NUDGE = 0.01


class ItemPosterior:
    """Laplace's approximation, on a scale where each parameter is unbounded."""

    def __init__(self, rows: LatentRows, priors: Mapping[str, Prior]) -> None:
        site = rows.sites.codes
        pilot = measurement_pilot(rows.responses, site if rows.has_sites else None)
        self._rough = rough = pilot.parameters
        self._priors = {name: priors[name] for name in OF_ITEMS if name in priors}
        self._ends = np.cumsum([np.size(getattr(rough, name)) for name in self._priors])
        self._grids = Quadrature(rows.responses, site, rough)
        pairs = self._priors.items()
        start = np.hstack([_unbounded(getattr(rough, name), *x.support) for name, x in pairs])
        unit = self._units(start, len(rows.sizes))
        options = {"gtol": 1e-3, "ftol": 0, "maxiter": 300, "maxcor": 30}

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = self._evaluate(start + unit * scaled)
            return -value, -unit * gradient

        found = optimize.minimize(
            objective, 0 * start, jac=True, method="L-BFGS-B", options=options
        )
        near = start + unit * found.x
        self._grids = Quadrature(rows.responses, site, self.parameters(near))
        _, gradient, centre = self._evaluate(near)
        moved = [self._evaluate(near + step)[1:] for step in _NUDGE * np.diag(unit)]
        slopes, errors = (np.transpose(x) for x in zip(*moved, strict=True))
        hessian = unit[:, None] * (gradient[:, None] - slopes) / _NUDGE
        sizes, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        root = vectors / np.sqrt(np.abs(sizes).clip(1e-3)) @ vectors.T
        self._root = unit[:, None] * root
        self._mode = near + self._root @ (self._root.T @ gradient).clip(-1, 1)
        errors = (errors - centre[:, None]) / _NUDGE @ root
        self.measured = Measured.of(rows, self._grids, self.parameters(self._mode), errors)

    @property
    def size(self) -> int:
        return len(self._mode)

    def draws(self, normals: np.ndarray) -> dict[str, np.ndarray]:
        """From standard normals, with the axes last."""
        return self._values(self._mode + normals @ self._root.T)

    def parameters(self, free: np.ndarray) -> Parameters:
        return replace(self._rough, **self._values(free))  # type: ignore[arg-type]

    def _values(self, free: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(self._priors.items(), np.split(free, self._ends[:-1], axis=-1), strict=True)
        values = {name: _bounded(x, *prior.support)[0] for (name, prior), x in parts}
        return {name: x[..., 0] if name.endswith("_sd") else x for name, x in values.items()}

    def _log_prior(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's, with its Jacobian, and the slope of its bounded value."""
        logs, slopes = [], []
        for prior, x in zip(self._priors.values(), np.split(free, self._ends[:-1]), strict=True):
            value, slope = _bounded(x, *prior.support)
            logs.append(prior.log_density(value) + np.log(slope))
            slopes.append(slope)
        return np.concatenate(logs), np.concatenate(slopes)

    def _evaluate(self, free: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log posterior, its gradient, and the abilities' `means`."""
        p, grids = self.parameters(free), self._grids
        summed, (logs, slopes) = grids.at(p), self._log_prior(free)
        score = _by_parameter(scoring(summed.counts, p.discrimination, p.steps, grids.grid)[0], p)
        if len(score) < len(free):
            score = np.append(score, (summed.sites @ grids.z**2 - 1).sum() / p.site_ability_sd)
        of_prior = (self._log_prior(free + 1e-5)[0] - self._log_prior(free - 1e-5)[0]) / 2e-5
        log_density = summed.log_likelihood + logs.sum()
        return log_density, score * slopes + of_prior, means(grids, p, summed)

    def _units(self, free: np.ndarray, n_sites: int) -> np.ndarray:
        """Rough standard errors, as if abilities were known."""
        p, grids = self.parameters(free), self._grids
        information = scoring(grids.at(p).counts, p.discrimination, p.steps, grids.grid)[1]
        own = _by_parameter(np.einsum("kaa->ka", information), p)
        own = np.append(own, n_sites / max(p.site_ability_sd, 0.1) ** 2)[: len(free)]
        logs, slopes = self._log_prior(free)
        around = self._log_prior(free + 1e-3)[0] + self._log_prior(free - 1e-3)[0]
        return (own * slopes**2 + np.abs(around - 2 * logs) * 1e6 + 0.1) ** -0.5


def _by_parameter(by_item: np.ndarray, p: Parameters) -> np.ndarray:
    return np.append(by_item[:, 0], by_item[:, 1:][np.isfinite(p.steps)])


def _bounded(free: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The value, and its slope."""
    if np.isfinite(low) and np.isfinite(high):
        share = special.expit(free.clip(-30, 30))
        return low + (high - low) * share, (high - low) * share * (1 - share)
    if np.isfinite(low):
        return low + np.exp(free.clip(-30, 30)), np.exp(free.clip(-30, 30))
    if np.isfinite(high):
        return high - np.exp(-free.clip(-30, 30)), np.exp(-free.clip(-30, 30))
    return free, np.ones(free.shape)


def _unbounded(value: np.ndarray, low: float, high: float) -> np.ndarray:
    """Of the value, or of one just inside the bounds."""
    if np.isfinite(low) and np.isfinite(high):
        return special.logit(np.clip((value - low) / (high - low), 0.05, 0.95))
    if np.isfinite(low):
        return np.log(np.maximum(value - low, 0.05))
    return -np.log(np.maximum(high - value, 0.05)) if np.isfinite(high) else value
