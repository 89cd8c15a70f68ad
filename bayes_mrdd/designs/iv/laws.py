"""The rows of a study with noncompliance: take-up, and then the outcome given take-up."""

import numpy as np

from bayes_mrdd.data.rows import Rows
from bayes_mrdd.designs.iv.data import SiteInstruments
from bayes_mrdd.sampling.laws import DataModel, Draw, Law, Layout, partials, vector
from bayes_mrdd.sampling.matrices import cholesky_factor


class IVRows(DataModel):
    """`observed` has each kind of take-up, and then the outcome."""

    contrasts = True

    def __init__(
        self, data: SiteInstruments, rows: Rows, outcome: str, exact: tuple[str, ...]
    ) -> None:
        self._data, self._controls, self.exact, self.sites = data, rows.controls, exact, data.sites
        self._layout = self.layout = Layout.of(rows)
        self.observed = dict(zip(data.takeup, rows.takeup.values.T, strict=True))
        self.observed[outcome] = rows.outcome

    def new_sites(self, draw: Draw, rng: np.random.Generator) -> Draw:
        k, q = len(self._data.takeup), self._data.n_local
        normals = rng.standard_normal((2 * k + (k + 1) * (q - 1), len(self.sites)))
        departure = self._compliance_factor(draw) @ normals[:k]
        own = cholesky_factor(partials(draw), k + q - 1)[:k, :k] @ normals[k : 2 * k]
        link, (compliance, effect) = self._link(draw), self._expected(draw)
        compliance += vector(draw, "compliance_sd")[:, None] * departure
        effect += vector(draw, "effect_sd")[:, None] * (
            link * departure + (1 - link**2) ** 0.5 * own
        )
        slopes = normals[2 * k :].reshape(k + 1, q - 1, len(self.sites))
        return {**draw, "site_compliance": compliance, "site_effect": effect, "slope_raw": slopes}

    def jumps(self, draw: Draw) -> dict[str, np.ndarray]:
        compliance, effect = (
            np.atleast_2d(draw[name]) for name in ("site_compliance", "site_effect")
        )
        return dict(
            zip(self.observed, [*compliance, (compliance * effect).sum(axis=0)], strict=True)
        )

    def laws(self, draw: Draw, rng: np.random.Generator) -> dict[str, Law]:
        site, n, k = self._layout.site, self._data.products.n, len(self._data.takeup)
        takeup_controls = vector(draw, "takeup_slope", "takeup_covariate_slope").reshape(-1, k)
        pooled = np.column_stack([takeup_controls, vector(draw, "slope", "covariate_slope")])
        jumps = np.array(list(self.jumps(draw).values())).T
        fitted = self._controls @ pooled + self._layout.treated[:, None] * jumps[site]
        values = np.column_stack(list(self.observed.values()))
        fitted += (values - fitted) @ self._on_earlier(draw).T
        laws, sigmas = {}, vector(draw, "takeup_sigma", "sigma")
        for e, name in enumerate(self.observed):
            mean = fitted[:, e] + self._slopes(e, draw, values[:, e] - fitted[:, e], sigmas[e], rng)
            intercepts = rng.normal(np.bincount(site, values[:, e] - mean) / n, sigmas[e] / n**0.5)
            laws[name] = Law(mean + intercepts[site], sigmas[e])
        return laws

    def simulate(self, draw: Draw, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Each response follows the simulated ones before it, and not the observed."""
        simulated, slopes = super().simulate(draw, rng), self._on_earlier(draw)
        for e, name in enumerate(self.observed):
            for earlier, slope in zip(self.observed, slopes[e, :e], strict=False):
                simulated[name] += slope * (simulated[earlier] - self.observed[earlier])
        return simulated

    def _slopes(
        self, e: int, draw: Draw, residual: np.ndarray, sigma: float, rng: np.random.Generator
    ) -> np.ndarray | float:
        """What a draw of the sites' departures from the pooled slopes adds to each row."""
        q, site = self._data.n_local, self._layout.site
        if q == 1:
            return 0.0
        mean, root = self._slope_prior(e, draw)
        terms = self._controls[:, : q - 1]
        if "slope_raw" in draw:
            z = draw["slope_raw"][e].T
        else:
            products = self._data.products
            centred, gram = terms - products.mean[site, 1:q], products.gram[:, 1:q, 1:q]
            score = np.column_stack([np.bincount(site, x * residual) for x in centred.T])
            score -= np.einsum("jab,jb->ja", gram, mean)
            covariance = np.linalg.inv(np.eye(q - 1) + root.T @ gram @ root / sigma**2)
            z = np.einsum("jab,jb->ja", covariance, score @ root / sigma**2)
            z += np.einsum("jab,jb->ja", np.linalg.cholesky(covariance), rng.normal(size=z.shape))
        return (terms * (mean + z @ root.T)[site]).sum(axis=1)

    def _slope_prior(self, e: int, draw: Draw) -> tuple[np.ndarray, np.ndarray]:
        """The slopes' means by site and a root of their covariance, given compliance and effect."""
        k, q = len(self._data.takeup), self._data.n_local
        compliance, effect = self._expected(draw)
        departure = (draw["site_compliance"] - compliance) / vector(draw, "compliance_sd")[:, None]
        if e < k:
            sds = vector(draw, "takeup_slope_sd").reshape(k, -1)[e]
            factor = cholesky_factor(partials(draw, "takeup_correlation").reshape(k, -1)[e], q)
            known = np.linalg.solve(self._compliance_factor(draw), departure)[[e]]
        else:
            sds, factor, link = (
                draw["slope_sd"],
                cholesky_factor(partials(draw), k + q - 1),
                self._link(draw),
            )
            own = (draw["site_effect"] - effect) / vector(draw, "effect_sd")[
                :, None
            ] - link * departure
            known = np.linalg.solve(factor[:k, :k], own / np.sqrt(1 - link**2))
        loadings = sds[:, None] * factor[len(known) :]
        return (loadings[:, : len(known)] @ known).T, loadings[:, len(known) :]

    def _expected(self, draw: Draw) -> list[np.ndarray]:
        """The means of compliance and of the effect, as (take-up, sites)."""
        k, design = len(self._data.takeup), self._data.design
        names = ("compliance", "effect")
        return [(design @ vector(draw, x, f"moderator_{x}").reshape(-1, k)).T for x in names]

    def _compliance_factor(self, draw: Draw) -> np.ndarray:
        return cholesky_factor(partials(draw, "compliance_correlation"), len(self._data.takeup))

    def _link(self, draw: Draw) -> np.ndarray:
        link = partials(draw, "compliance_effect_correlation")
        return link[:, None] if len(link) else np.zeros((1, 1))

    def _on_earlier(self, draw: Draw) -> np.ndarray:
        slopes = np.zeros((len(self.observed),) * 2)
        below = np.tril_indices(len(slopes), -1)
        slopes[below] = vector(draw, "takeup_residual_slope", "as_treated_slope")
        return slopes
