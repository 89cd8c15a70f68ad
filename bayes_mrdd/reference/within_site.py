"""Each site's own estimate as a weighted sum of its rows, and its variance with no model.

The estimate is ``b = sum a y``, the jump between the site's own lines or arms. Its weight,
``w = 1 / sum a^2``, depends on the design alone, with any smooth RD's noise by score and sites'
curves, and any sampling weights. A unit is a cluster, or else a row.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from bayes_mrdd.data.products import totals
from bayes_mrdd.data.rows import Rows
from bayes_mrdd.data.sites import Sites
from bayes_mrdd.data.terms import Terms
from bayes_mrdd.reference.leverage import Leverage

_NEGLIGIBLE = 1e-11
_MOST_INFLATION = 1e5


@dataclass(frozen=True)
class WithinSiteFits:
    """Least squares within each site.

    Attributes
    ----------
    slopes, assignment
        Their columns, made orthonormal to the intercept and to each other within each site.
    weight : (sites,)
        Zero where the site's rows cannot give an estimate.
    """

    rows: Rows
    slopes: list[np.ndarray]
    assignment: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, rows: Rows, terms: Terms) -> "WithinSiteFits":
        """Each site has the random ones of the `terms` to itself."""
        site, basis = rows.sites.codes, list[np.ndarray]()
        slopes = rows.trend.slopes(rows.x, rows.treated)[: len(terms.only("slope").random)]
        for column in (*slopes, 1.0 * rows.treated):
            left = rows.standardised(column[:, None].copy()).ravel()
            for earlier in basis:
                left -= earlier * np.bincount(site, earlier * left)[site]
            squares = np.bincount(site, left**2)
            squares[squares <= _NEGLIGIBLE * np.bincount(site, column**2)] = 0
            basis.append(left * reciprocal(np.sqrt(squares))[site])
        *slopes, assignment = basis
        return cls(rows, slopes, assignment, squares)

    def net(self, centred: np.ndarray) -> np.ndarray:
        """Take the sites' slopes from `standardised` columns, in place. Unusable sites get 0."""
        site = self.rows.sites.codes
        for column in centred.T:
            column *= (self.weight > 0)[site]
            for slope in self.slopes:
                column -= slope * np.bincount(site, column * slope)[site]
        return centred

    def jumps(self, net: np.ndarray) -> np.ndarray:
        return self._projection(net) * reciprocal(np.sqrt(self.weight))

    def residuals(self, net: np.ndarray) -> np.ndarray:
        return net - self.assignment * self._projection(net)[self.rows.sites.codes]

    @cached_property
    def leverage(self) -> np.ndarray:
        """Each row's weight in its own fitted value."""
        return np.square([self.rows.intercept_column(), *self.slopes, self.assignment]).sum(axis=0)

    def variances(self, net: np.ndarray) -> np.ndarray:
        """Of the jumps: HC2, or CR2 by cluster; NaN where the site has no residuals."""
        return self._by_site(self.errors(net) ** 2)

    def errors(self, net: np.ndarray) -> np.ndarray:
        """Each unit's part in the error of its site's jump, scaled for `variances`.

        A unit that is alone in its arm has none. It counts as being as noisy as the site's others,
        times the ratio of the arms' noise in the whole study.
        """
        residual = self.residuals(net) / self._roots
        errors, seen = self._by_unit(self._adjusted * residual), self._own_traces[0]
        arm = 1 * (self._by_unit(self.rows.treated - 0.5) > 0)
        noise, shown = (np.bincount(arm, x, 2) for x in (errors**2, seen))
        noise = (noise / shown if shown.min() > 1e-8 and noise.all() else np.ones(2))[arm]
        whole = self._by_site(noise * self._by_unit(self._plain**2))
        part = np.where(self._by_site(seen) > 1e-8, self._by_site(noise * seen), np.nan)
        return errors * np.sqrt(whole / part * reciprocal(self.weight))[self.unit_site]

    def contributions(self, net: np.ndarray) -> np.ndarray:
        """What each unit adds to its site's jump, up to a factor for each site."""
        return self._by_unit(self.assignment * net)

    @cached_property
    def df(self) -> np.ndarray:
        """Satterthwaite's, of each site's variance."""
        diagonal, of_square = self._own_traces
        return np.maximum(self._by_site(diagonal) ** 2 * reciprocal(of_square), 1)

    @cached_property
    def damping(self) -> np.ndarray:
        """The share of the variance that flipped `contributions` give a squared jump that is real.

        Residuals of few units mirror each other, so flipping them apart overstates it.
        """
        diagonal, of_square = self._traces(self._plain, self._fitted())
        mean_square = self._by_site(diagonal) ** 2 + 2 * of_square
        flipped = 1 - 3 * self._by_site(diagonal**2) * reciprocal(mean_square)
        real = self.df / (self.df + 3)
        return real / np.maximum(flipped, real)

    @cached_property
    def unit_site(self) -> np.ndarray:
        return self._parents(self.rows.sites)

    @cached_property
    def _roots(self) -> np.ndarray | float:
        return 1.0 if self.rows.weights is None else np.sqrt(self.rows.weights)

    @property
    def _plain(self) -> np.ndarray:
        """The jump's weights on rows that are equally noisy, up to a factor for each site."""
        return self.assignment * self._roots

    @cached_property
    def _adjusted(self) -> np.ndarray:
        plain, fit, rows = self._plain, self._fitted(self.assignment), self.rows
        if rows.clusters and rows.weights is not None:
            # One factor a cluster. CR2 would weight its rows anew, which understates the variance
            # where the weights go with the outcome.
            seen = self._traces(plain, fit)[0].clip(0)
            adjusted = plain * np.sqrt(self._by_unit(plain**2) * reciprocal(seen))[self._unit]
        else:
            adjusted = fit.adjusted(rows.clusters, plain[:, None])[:, 0]
        # What a unit's own fit all but determines would be lost in rounding.
        sound = self._by_unit(adjusted**2) < _MOST_INFLATION * self._by_unit(plain**2)
        return adjusted * sound[self._unit]

    @cached_property
    def _own_traces(self) -> tuple[np.ndarray, np.ndarray]:
        """The first is the share of its site's variance that shows in a unit's residuals."""
        usable = (self.weight > 0)[self.rows.sites.codes]
        return self._traces(self._adjusted * usable, self._fitted(self.assignment))

    def _traces(self, weights: np.ndarray, fit: Leverage) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of C, and each site's trace of C C.

        C is the covariance of the units' weighted residuals from the `fit`, for rows of variance 1.
        """
        rows, fitted = self.rows, totals(self._unit, fit.columns, weights)
        squares, lengths = self._by_unit(weights**2), fit.lengths(fitted)
        of_square = self._by_site(squares**2 - 2 * squares * lengths)
        block = self._parents(rows.blocks)
        for a, b in combinations_with_replacement(range(len(fit.signs)), 2):
            by_block = a < fit.n_own
            sums = np.bincount(block if by_block else self.unit_site, fitted[:, a] * fitted[:, b])
            sums = np.bincount(rows.block_site, sums**2) if by_block else sums**2
            of_square += (1 + (a < b)) * fit.signs[a] * fit.signs[b] * sums
        return squares - lengths, of_square

    @cached_property
    def _unit(self) -> np.ndarray:
        return self.rows.clusters.codes if self.rows.clusters else np.arange(len(self.rows.x))

    def _fitted(self, *more: np.ndarray) -> Leverage:
        rows = self.rows
        basis = np.transpose([rows.intercept_column(), *self.slopes, *more])
        return Leverage.of(basis, 1, rows.blocks.codes, rows.weights, rows.sites.codes)

    def _parents(self, larger: Sites) -> np.ndarray:
        return self.rows.clusters.parents(larger) if self.rows.clusters else larger.codes

    def _projection(self, net: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows.sites.codes, self.assignment * net)

    def _by_unit(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._unit, values) if self.rows.clusters else values

    def _by_site(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.unit_site, values)


def reciprocal(values: np.ndarray) -> np.ndarray:
    """With zero for zero."""
    return 1 / np.where(values == 0, np.inf, values)
