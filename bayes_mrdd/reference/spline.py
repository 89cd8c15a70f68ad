"""How rough an RD's curve is, by marginal likelihood, and the reduced spline basis for that."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from bayes_mrdd.data.products import invert_what_varies
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.data.spline import N_SMOOTH, Basis, Spline, in_parts
from bayes_mrdd.reference.roughness import SHARES, cautious, log_posterior, reduced_basis

# As shares of the unit: how far from the cutoff the roughness has halved.
_REACHES = np.array([np.inf, 0.3, 0.1])
_HEAP_SDS = np.append(0, np.geomspace(0.01, 2, 13))
_HEAP_PRIOR = np.log(np.append(0.5, np.full(13, 0.5 / 13)))
# Each site's effect and slopes get a wide prior, of about three residual SDs.
_SITE_PRECISION = 0.1
# The multiples of the roughness that show how much it matters.
TRIED = (1 / 30, 1 / 10, 1 / 3, 3, 10, 30)


def with_spline(rows: Rows, *responses: np.ndarray) -> Rows:
    """With the curve that the roughest response needs: by default, of the outcome and take-up."""
    return Smoother(rows, *responses).rows()


def afresh(rows: Rows, share: float | None = None) -> Rows:
    """Rows with a new outcome or cutoff, with a curve of their own if they had one."""
    return Smoother(rows, rows.outcome, share=share).rows() if rows.trend.spline else rows


class _Products(NamedTuple):
    """Of the basis and then the responses, net of all else.

    If a column of the basis were left out, it would be mistaken for this `jump` and these `slopes`.
    """

    gram: np.ndarray
    jump: np.ndarray
    slopes: np.ndarray
    log_det: float


class Smoother:
    """The regression of each response on the whole basis.

    Attributes
    ----------
    share
        The variance of the clusters' effects, relative to the residual's. Searching for it takes
        most of the time, so a check that varies the study's rows gives the study's.
    """

    def __init__(self, rows: Rows, *responses: np.ndarray, share: float | None = None) -> None:
        self._rows = rows = replace(rows, trend=replace(rows.trend, spline=None))
        cluster = rows.random_clusters.codes if rows.random_clusters else None
        self._basis = Basis.of(rows.x, rows.treated, cluster)
        self._size = N_SMOOTH + len(self._basis.heaps)
        self._tapers = 1 / (1 + (self._basis.starts / _REACHES[:, None]) ** 2)
        given = np.column_stack(responses or [*rows.takeup.values.T, rows.outcome])
        self._reduce(given)
        self._df = max(len(rows.x) - len(rows.block_sizes) - self._n_fixed, 1)
        self.share = (share or max(SHARES, key=self._evidence)) if rows.random_clusters else 0.0
        self._products = self._net(self.share)
        scales = [self._scales(x) for x in self._log_posterior(self._products, _HEAP_SDS)]
        self._scale = np.max(scales or [np.arange(self._size) < N_SMOOTH], axis=0)

    def rows(self, times: float = 1.0) -> Rows:
        """With a curve that may be `times` as rough."""
        (gram, jump, slopes, _), rows = self._products, self._rows
        scale = self._scale * np.where(np.arange(self._size) < N_SMOOTH, times, 1)
        loadings = reduced_basis(gram[: self._size, : self._size], jump[None], scale)
        tilts = np.zeros((2, loadings.shape[1]))
        tilts[: len(slopes)] = -slopes @ loadings / rows.trend.unit
        scales = scale[0], scale[N_SMOOTH:].max(initial=0)
        spline = Spline(self._basis, *scales, loadings, tilts, (1 + self.share) ** -0.5)
        return replace(rows, trend=replace(rows.trend, spline=spline))

    def _reduce(self, responses: np.ndarray) -> None:
        """Cross-products of the pooled columns, the basis and the responses, and of the groups."""
        rows, basis = self._rows, self._basis
        fixed = rows.terms.only("effect", "controls")
        plain = rows.within_blocks(np.hstack([rows.matrix(fixed), responses]))
        self._n_fixed = n_fixed = len(fixed.labels)
        groups, self._precision = _groups(rows)
        heaps, width = basis.heaped(rows.x, rows.treated), plain.shape[1] + N_SMOOTH
        others = sparse.hstack([heaps, groups], format="csr")
        gram, cross = np.zeros((width, width)), np.zeros((others.shape[1], width))
        for part in in_parts(len(plain), max(8192, others.shape[1])):
            dense = np.hstack([plain[part], basis.smooth(rows.x[part], rows.treated[part])])
            gram += dense.T @ dense
            cross += others[part].T @ dense
        of_heaps, of_groups = np.split(cross, [heaps.shape[1]])
        gram = np.block([[gram, of_heaps.T], [of_heaps, np.diag(heaps.sum(axis=0))]])
        order = np.r_[:n_fixed, plain.shape[1] : len(gram), n_fixed : plain.shape[1]]
        self._gram, self._among = gram[np.ix_(order, order)], groups.T @ groups
        self._cross = np.hstack([of_groups, (groups.T @ heaps).toarray()])[:, order]

    def _net(self, share: float) -> _Products:
        precision = np.nan_to_num(self._precision, nan=1 / share if share else 0)
        solver = splu((self._among + sparse.diags_array(precision)).tocsc())
        gram, n = self._gram - self._cross.T @ solver.solve(self._cross), self._n_fixed
        # A covariate that cannot be estimated is passed over here, and named by the study.
        fitted = invert_what_varies(gram[:n, :n], np.diag(self._gram)[:n]) @ gram[:n, n:]
        log_det = np.log(np.abs(solver.U.diagonal())).sum()
        log_det += np.isnan(self._precision).sum() * np.log(share or 1)
        terms, of_basis = self._rows.terms, fitted[:, : self._size]
        mistaken = of_basis[terms.column("effect")], of_basis[terms.at("slope")]
        return _Products(gram[n:, n:] - gram[n:, :n] @ fitted, *mistaken, log_det)

    def _evidence(self, share: float) -> float:
        found = self._log_posterior(self._net(share), _HEAP_SDS[:1])
        return special.logsumexp(found[-1]) if len(found) else 0.0

    def _log_posterior(self, products: _Products, heap_sds: np.ndarray) -> np.ndarray:
        """(responses, heap SDs, tapers, roughness), for the responses that have any noise."""
        gram, heaps = products.gram, slice(N_SMOOTH, self._size)
        squares = np.diag(self._gram)[self._n_fixed + self._size :]
        noisy = np.diag(gram)[self._size :] > 1e-11 * squares
        kept = np.r_[:N_SMOOTH, self._size + np.flatnonzero(noisy)]
        counts, vectors = np.linalg.eigh(gram[heaps, heaps])
        counts, cross, found = counts.clip(0), vectors.T @ gram[heaps, kept], []
        for sd in heap_sds[: None if len(counts) else 1]:
            net = gram[np.ix_(kept, kept)] - (cross.T * sd**2 / (1 + sd**2 * counts)) @ cross
            log_det = products.log_det + np.log1p(sd**2 * counts).sum()
            each = [log_posterior(net, taper, self._df) for taper in self._tapers]
            found.append(np.stack(each, axis=1) - log_det / 2)
        return np.stack(found, axis=1) + _HEAP_PRIOR[: len(found), None, None]

    def _scales(self, log_posterior: np.ndarray) -> np.ndarray:
        """Of each column. The taper is a geometric mean, and the heaps' SD a median."""
        weights = special.softmax(log_posterior)
        of_heap_sd, of_taper, of_roughness = (weights.sum(x) for x in ((1, 2), (0, 2), (0, 1)))
        median = _HEAP_SDS[np.searchsorted(np.cumsum(of_heap_sd), 0.5)]
        smooth = cautious(of_roughness) * np.exp(of_taper @ np.log(self._tapers))
        return np.append(smooth, np.full(len(self._basis.heaps), median))


def _groups(rows: Rows) -> tuple[sparse.csr_array, np.ndarray]:
    """Columns for sites and clusters, and their prior precisions; NaN for the clusters'."""
    ones = np.ones(len(rows.x))
    own = rows.matrix(rows.terms.only("effect", "slope")).T[rows.terms.random_columns]
    parts = [(rows.blocks, ones, 0.0)]
    parts += [(rows.sites, x, _SITE_PRECISION) for x in own if rows.has_sites]
    parts += [(rows.random_clusters, ones, np.nan)] if rows.random_clusters else []
    starts = np.arange(len(ones) + 1)
    columns = [
        sparse.csr_array((1.0 * x, group.codes, starts), (len(ones), len(group.labels)))
        for group, x, _ in parts
    ]
    precision = [np.full(len(group.labels), value) for group, _, value in parts]
    return sparse.hstack(columns, format="csr"), np.concatenate(precision)
