"""Can a multisite regression be estimated at all? If not, say which column is at fault."""

import numpy as np

from bayes_mrdd.data.products import determining, first_dependent
from bayes_mrdd.data.regression import Regression
from bayes_mrdd.data.site_effects import check_moderators
from bayes_mrdd.data.sites import WHOLE_UNITS
from bayes_mrdd.support.errors import DataError, Notes
from bayes_mrdd.support.text import MOST_NAMED, count, listing


def check_regression(regression: Regression, outcome: str, unit: str = "site") -> None:
    """`unit` is what has an intercept of its own: "site" or "block"."""
    terms, products, two_sided = regression.terms, regression.products, regression.two_sided
    if two_sided.sum() < min(len(two_sided), 2):
        raise DataError(
            f"Of the {len(two_sided):,} sites in {regression.sites.name!r}, {two_sided.sum()} have "
            "both treated and control rows, and at least two must. Each site has its own "
            "intercept, so the effect comes from comparisons within sites. "
            + WHOLE_UNITS.format("site")
        )
    if len(two_sided) > 1:
        check_moderators(regression.moderators.take(two_sided))
    if regression.df < 1:
        raise DataError(
            f"{count(products.n.sum(), 'row')} are too few for "
            f"{len(regression.cells.site):,} {unit} intercepts and "
            f"{regression.n_coefficients} other coefficients."
        )
    gram = products.gram.sum(axis=0)
    dependent = first_dependent(gram)
    if dependent is None:
        return _check_clusters(regression, outcome)
    alone = len(regression.cells.site) == 1
    constant = gram[dependent, dependent] == 0
    if dependent == terms.column("outcome"):
        cause = "is constant" + ("" if alone else f" within every {unit}")
        cause = cause if constant else "follows exactly from the predictors"
        raise DataError(f"The outcome {outcome!r} {cause}, so it has no noise to model.")
    name = terms.labels[dependent]
    if dependent in terms.columns("effect", "slope"):
        raise DataError(
            f"The slope on {name!r} cannot be told from the effect: there are too few "
            "distinct scores in the window. Widen the bandwidth, or shrink any donut."
        )
    if constant:
        raise DataError(
            f"Covariate {name!r} is constant within every {unit}, so the intercepts already "
            "adjust for it. Leave it out"
            + (
                ", or pass it in moderators= if it may change the effect."
                if unit == "site"
                else "."
            )
        )
    earlier = listing((terms.labels[k] for k in determining(gram, dependent)), None)
    subject = "Column" if alone else f"Within {unit}s,"
    raise DataError(f"{subject} {name!r} is collinear with {earlier}. Leave it out.")


def _check_clusters(regression: Regression, outcome: str) -> None:
    cells, y = regression.cells, regression.terms.column("outcome")
    if not cells.clustered:
        return
    if regression.effect_df < 1:
        raise DataError(
            f"{count(len(cells.block), 'cluster')} are too few for the intercepts, the effect and "
            "the predictors that belong to whole clusters."
        )
    if (cells.counts > 1).any() and not cells.within[..., y, y].any():
        raise DataError(
            f"The outcome {outcome!r} never varies within a cluster's arm. Keep one row for each, "
            "and leave out cluster= if a cluster then has one row."
        )


def check_arms(regression: Regression, outcome: str) -> None:
    """An arm whose outcome never varies would get a variance of zero, and all the weight."""
    y = regression.terms.column("outcome")
    squares = regression.cells.within[..., y, y].sum(axis=1)
    repeats = np.maximum(regression.cells.counts - 1, 0).sum(axis=1)
    for arm, name in enumerate(("control", "treated")):
        if repeats[arm] and squares[arm] == 0:
            raise DataError(
                f"The outcome {outcome!r} never varies within a {name} arm, so a model with a "
                "residual variance for each arm cannot be fitted."
            )


def note_thin_sites(regression: Regression, notes: Notes) -> None:
    one_sided = regression.sites[~regression.two_sided]
    if len(one_sided):
        notes.append(
            f"Rows on one side of the cutoff only, in {count(len(one_sided), 'site')}: "
            f"{listing(one_sided, MOST_NAMED)}. Such a site informs the slopes, but its own "
            "effect is predicted from the other sites."
        )
    single = regression.sites[np.flatnonzero(regression.products.n == 1)]
    if len(single):
        notes.append(
            f"One row only, in {count(len(single), 'site')}: {listing(single, MOST_NAMED)}. "
            "The site's intercept absorbs that row."
        )
