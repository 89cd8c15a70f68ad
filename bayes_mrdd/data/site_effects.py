"""One estimate of the effect for each site."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mrdd.data.predictors import Predictors
from bayes_mrdd.data.products import determining, first_dependent
from bayes_mrdd.storage.records import saved
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.text import count, listing


@saved("site_effects")
@dataclass(frozen=True)
class SiteEffects:
    """One estimate a site.

    Attributes
    ----------
    variance
        The sampling variance that is the site's own.
    shared_error : (sites, k)
        Loadings on independent standard normal errors that all sites share, because their
        estimates use the same pooled slopes. The full sampling covariance is
        ``diag(variance) + shared_error @ shared_error.T``.
    cluster_sd, variance_df
        Where there are clusters: the SD of their effects, which the variances allow for, and the
        degrees of freedom on which those rest.
    """

    estimate: np.ndarray
    variance: np.ndarray
    shared_error: np.ndarray
    sites: pd.Index
    moderators: Predictors
    cluster_sd: float | None = None
    variance_df: float = math.inf

    def __post_init__(self) -> None:
        check_moderators(self.moderators)

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(self.variance + (self.shared_error**2).sum(axis=1))

    @property
    def design(self) -> np.ndarray:
        """A constant and the moderators."""
        return self.moderators.design

    @property
    def df(self) -> int:
        return len(self.sites) - 1 - len(self.moderators.names)


def check_moderators(moderators: Predictors) -> None:
    """The sites that have an effect estimate can tell the moderators and the rest apart."""
    design, names = moderators.design, moderators.names
    if len(design) < len(names) + 2:
        with_moderators = f" with moderators {listing(names)}" if names else ""
        raise DataError(
            f"Only {count(len(design), 'site')} can give an estimate of the effect, and "
            f"cross-site variation{with_moderators} needs at least {len(names) + 2}."
        )
    dependent = first_dependent(gram := design.T @ design)
    if dependent is not None:
        others = [names[k - 1] for k in determining(gram, dependent) if k]
        cause = f"follows from {listing(others, None)}" if others else "is constant"
        raise DataError(
            f"Moderator {names[dependent - 1]!r} {cause} among the sites that can give an "
            "estimate of the effect. Leave it out."
        )
