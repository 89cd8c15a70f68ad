"""A multisite trial with noncompliance."""

from collections.abc import Iterable
from typing import Any

from bayes_mrdd.data.columns import MissingCodes
from bayes_mrdd.results.iv_fit import IVFit
from bayes_mrdd.studies.arguments import tidy
from bayes_mrdd.studies.iv import IVStudy
from bayes_mrdd.studies.iv_assumptions import LOTTERY
from bayes_mrdd.studies.trial_study import TrialStudy
from bayes_mrdd.text import listing


class TrialIV(TrialStudy[IVFit], IVStudy):
    """A lottery that is not always obeyed, at many sites, with one row a unit.

    With T assignment and M take-up, in site j::

        M = a_j + compliance_j T + covariates + v
        y = c_j + compliance_j effect_j T + covariates + w

    `effect` is the mean over sites of the effect of one unit of take-up, and `effect_sd` its SD.
    In ``"independent"``, the default, a site's effect is unrelated to its compliance; in
    ``"correlated"`` the two may be related. Sites with one arm only are dropped.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame, a file's path or a `DataFile`; or, for the Gaussian models
        without rows, a Dask DataFrame, a Parquet folder or `Summaries`. It is not changed.
    outcome, site
        The columns of the outcome and the site's label.
    assigned
        The 0/1 column of random assignment. Everybody in a site must have had the same chance.
    takeup
        The column of take-up, binary or continuous; or a list of columns, for several mediators.
    covariates
        Columns to adjust for, with one slope for all sites. Text and categories become dummies.
    moderators
        Site-level columns that shift the site's effect and its compliance.
    missing
        Codes that stand for a missing value: a list for all columns but `site`, or a dict of
        lists by column.

    Attributes
    ----------
    n_treated : int
        The rows kept that are assigned to treatment.

    Raises
    ------
    DataError
        If the data or an argument cannot be used, if assignment does not move take-up at all, or
        if the mediators cannot be told apart.

    References
    ----------
    Raudenbush, S. W., Reardon, S. F. and Nomi, T. (2012). Journal of Research on Educational
    Effectiveness 5(3).
    """

    _ASSIGNMENT = LOTTERY

    def __init__(
        self,
        data: Any,
        *,
        outcome: str,
        assigned: str,
        takeup: str | Iterable[str],
        site: str,
        covariates: str | Iterable[str] | None = None,
        moderators: str | Iterable[str] | None = None,
        missing: MissingCodes = None,
    ) -> None:
        self._set_data(outcome, self._select(data, tidy(locals())))

    def _describe_design(self) -> str:
        design = self._design
        return design.describe(f"Trial of {design.outcome!r} on {listing(design.takeup, None)}")
