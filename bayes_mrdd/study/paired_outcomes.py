"""Two outcomes' site estimates, with the covariance of their errors from the paired residuals."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mrdd.multilevel.bivariate import PairedEstimates
from bayes_mrdd.results.site_correlation import Pairs
from bayes_mrdd.results.subgroups import Subgroups
from bayes_mrdd.study.assignment import OfRows
from bayes_mrdd.support.errors import DataError, listening, needs_sites

_LEAST_SITES, _LEAST_DF = 5, 3


class _Outcome(NamedTuple):
    """`sites` has `estimate`, `se`, `variance` and `df`; and `units` has `site` and `error`."""

    sites: pd.DataFrame
    units: pd.DataFrame


def paired_outcomes(results: Mapping[Any, Subgroups]) -> Pairs:
    """For each two outcomes in each arm and subgroup: their estimates, or why there are none."""
    each: dict[tuple[str, Any], dict[Any, _Outcome | str]] = {}
    for outcome, groups in results.items():
        for label, result in groups.items():
            for arm, study in result._source.assignment.by_arm.items():
                try:
                    found: _Outcome | str = _outcome(study, result._facts_of(arm).sites)
                except DataError as cause:
                    found = str(cause)
                each.setdefault((arm, label), {})[outcome] = found
    return {
        (a, b, *place): _paired(outcomes[a], outcomes[b])
        for a, b in combinations(results, 2)
        for place, outcomes in each.items()
        if a in outcomes and b in outcomes
    }


def _outcome(study: Any, sites: pd.DataFrame) -> _Outcome:
    if not isinstance(study, OfRows) or "takeup" in study.arguments:
        raise DataError("It is for a SharpRD or a Trial. With take-up, leave that out for the ITT.")
    if not (study.has_sites and len(sites) > 1):
        raise needs_sites("A correlation across sites")
    if study.confounded:
        raise DataError("This design cannot tell the sites' effects from the clusters'.")
    with listening(alone=True):
        rows, moments = study.kept.rows, study.robust().require()
    errors, labels = moments.errors, rows.sites.labels
    own = moments.sites.assign(se=sites["raw_se"], df=pd.Series(errors.df, labels))
    own = own.assign(estimate=own["robust_raw"], variance=own["robust_se"] ** 2)
    # A site with no residuals still has an estimate, and takes its errors from the others'.
    own.loc[own["variance"].isna(), ["variance", "df"]] = 0.0
    own = own.dropna(subset=["estimate", "se"])
    units = pd.DataFrame({"site": labels[errors.site], "error": errors.values}, _unit_keys(study))
    return _Outcome(own, units)


def _unit_keys(study: OfRows) -> np.ndarray:
    """Numbers for the clusters or rows, which do not depend on who lacks this outcome."""
    rows, columns = study.kept.rows, study.kept.columns
    if not rows.clusters:
        return rows.places
    first = rows.places[np.unique(rows.clusters.codes, return_index=True)[1]]
    site, cluster = (columns[study.arguments[role]] for role in ("site", "cluster"))
    # Clusters may be the values of the score.
    codes = cluster.codes if hasattr(cluster, "codes") else pd.factorize(cluster)[0]
    return np.where(codes[first] < 0, -1 - first, site.codes[first] * len(codes) + codes[first])


def _paired(first: _Outcome | str, second: _Outcome | str) -> PairedEstimates | str:
    if isinstance(first, str) or isinstance(second, str):
        return first if isinstance(first, str) else str(second)
    common = first.sites.index.intersection(second.sites.index, sort=False)
    estimates, se, variance, df = (
        np.column_stack([x.sites.loc[common, name] for x in (first, second)])
        for name in ("estimate", "se", "variance", "df")
    )
    if len(common) < _LEAST_SITES or (df := df.min(axis=1)).sum() < _LEAST_DF:
        return "Too few sites have an estimate and residuals for both outcomes."
    products = first.units["error"] * second.units["error"].reindex(first.units.index)
    shared = products.groupby(first.units["site"], sort=False).sum().reindex(common).to_numpy()
    errors = np.diag(np.average(variance / se**2, axis=0, weights=df))
    errors[0, 1] = errors[1, 0] = np.average(shared / se.prod(axis=1), weights=df)
    paired = PairedEstimates(estimates, se, errors, float(df.sum()))
    return paired if abs(paired.error_correlation) < 0.999 else "One outcome repeats the other."
