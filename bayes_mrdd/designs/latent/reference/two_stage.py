"""The flexible model by MH-RM for the items, and then REML for the outcome."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_mrdd.designs.latent.abilities import measurement_pilot
from bayes_mrdd.designs.latent.first_stage import Measured, means
from bayes_mrdd.designs.latent.parameters import OF_ITEMS, Parameters, State
from bayes_mrdd.designs.latent.quadrature import Quadrature
from bayes_mrdd.designs.latent.reference.mhrm import NUDGE, MarginalFit, fit_mhrm
from bayes_mrdd.designs.latent.reference.structure import Structure
from bayes_mrdd.designs.latent.rows import LatentRows
from bayes_mrdd.designs.latent.second_stage import SDS, SecondStage
from bayes_mrdd.reference.solution import row_variances
from bayes_mrdd.sampling.settings import random_stream

_STATES = 200


def fit_two_stage(rows: LatentRows, seed: int, *run: Any) -> tuple[MarginalFit, SecondStage]:
    """`run` is the rest of the arguments of `fit_mhrm`. The two stages' errors are independent."""
    site = rows.sites.codes
    pilot = measurement_pilot(rows.responses, site if rows.has_sites else None)
    items = fit_mhrm(rows.responses, Structure(site, None), pilot, seed, *run)
    grids = Quadrature(rows.responses, site, items.parameters)
    centre, *moved = (
        means(grids, p, grids.at(p)) for p in (items.parameters, *(up for up, _ in items.nudged))
    )
    measured = Measured.of(rows, grids, items.parameters, (np.array(moved) - centre).T / NUDGE)
    stage = SecondStage(rows, measured)
    (likelihood, fit), rng = stage.reml, random_stream(seed)

    def at(
        coefficients: np.ndarray = fit.coefficients, factor: np.ndarray = fit.at.factor
    ) -> Parameters:
        return _parameters(stage, coefficients, factor, fit.variance**0.5)

    p, axes = at(), NUDGE * np.linalg.cholesky(fit.covariance).T
    nudged = [
        tuple(replace(p, **{x: getattr(q, x) for x in OF_ITEMS}) for q in pair)
        for pair in items.nudged
    ]
    nudged += [(at(fit.coefficients + h), at(fit.coefficients - h)) for h in axes]
    nudged += [
        tuple(at(factor=x.factor) for x in pair) for pair in likelihood.wald_axes(fit.at, NUDGE)
    ]
    step = NUDGE * p.sigma / np.sqrt(2 * likelihood.df)
    nudged.append((replace(p, sigma=p.sigma + step), replace(p, sigma=p.sigma - step)))

    effect, se = _site_effects(stage, p)
    abilities = measured.site_abilities(
        *(rng.standard_normal((_STATES, n)) for n in measured.site_errors.shape[::-1])
    )
    states = [State(p, x, p.intercept + p.between_slope * x, effect) for x in abilities]
    return MarginalFit(p, nudged, states, effect, se, items.convergence), stage  # type: ignore[arg-type]


def _parameters(
    stage: SecondStage, coefficients: np.ndarray, factor: np.ndarray, sigma: float
) -> Parameters:
    values: dict[str, Any] = {
        name: coefficients[at] for name, at in stage.places.items() if name != "bend"
    }
    values = {name: x if name == "covariate_slope" else float(x[0]) for name, x in values.items()}
    sds = np.linalg.norm(factor, axis=1)
    values |= {SDS[x]: sigma * sd for x, sd in zip(stage.random[:2], sds, strict=False)}
    if len(sds) > 1:
        values["correlation"] = factor[0] @ factor[1] / (sds[0] * sds[1] or 1)
    values["intercept"] += stage.origin
    return replace(stage.measured.parameters, sigma=sigma, **values)


def _site_effects(stage: SecondStage, p: Parameters) -> tuple[np.ndarray, np.ndarray]:
    fit, measured = stage.reml[1], stage.measured
    design = np.zeros((len(measured.site_ability), len(fit.coefficients)))
    design[:, stage.places["ate"]] = 1
    if stage.random:
        design[:, stage.places["effect_between_slope"].start] = measured.site_ability
    if "ate" in stage.random:
        return fit.predict(0, design)
    variance = (
        row_variances(design, fit.covariance) + p.effect_between_slope**2 * measured.site_variance
    )
    return design @ fit.coefficients, np.sqrt(variance)
