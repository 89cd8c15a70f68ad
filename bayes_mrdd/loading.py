"""Open what `save` wrote."""

from typing import Any

from bayes_mrdd.data.files.table import Table
from bayes_mrdd.designs.iv.study import FuzzyRD, TrialIV
from bayes_mrdd.designs.latent.study import LatentRD
from bayes_mrdd.designs.meta.study import SiteEstimates
from bayes_mrdd.designs.sharp.study import SharpRD
from bayes_mrdd.designs.trial.study import Trial
from bayes_mrdd.results.base import Archive, SubgroupArchive
from bayes_mrdd.results.fit import Fit
from bayes_mrdd.sampling.compat import let_arviz_read_trees
from bayes_mrdd.schema import RECORDS
from bayes_mrdd.storage import container
from bayes_mrdd.storage.codec import register
from bayes_mrdd.study.subgroups import Subgroups
from bayes_mrdd.support.errors import DataError, listening
from bayes_mrdd.support.files import PathLike

STUDIES: dict[str, Any] = {
    kind.__name__: kind for kind in (SharpRD, FuzzyRD, LatentRD, Trial, TrialIV, SiteEstimates)
}

register(RECORDS)


def load(path: PathLike, *, data: Any = None) -> Any:
    """Read a saved fit, estimate, set of subgroups, measurement model, simulation or `Summaries`.

    The whole file is read at once, and no code in it is run.

    Parameters
    ----------
    path
        The file.
    data
        For a fit or an estimate that was saved without its rows: the data that it was made from.
        Predictive draws and new checks need them.

    Raises
    ------
    DataError
        If the file is damaged or in a newer format, or `data` are not the result's.
    """
    saved = container.read(path)
    if isinstance(saved, Archive):
        return _reopen(saved, data)
    if data is not None:
        raise DataError(f"data= is for one fit or estimate, and '{path}' holds something else.")
    if isinstance(saved, SubgroupArchive):
        results = {label: _reopen(archive, None) for label, archive in saved.archives.items()}
        return Subgroups(saved.by, results, saved.notes)
    return saved


def _reopen(archive: Archive, data: Any) -> Any:
    result, arguments = archive.result, archive.result.settings["arguments"]
    if isinstance(result, Fit):
        let_arviz_read_trees()
    if data is None and archive.rows is None:
        return result
    if own_rows := data is None:
        # Saved rows have had their codes for missing values applied.
        data, arguments = Table(archive.rows, settled=True), arguments | {"missing": None}
    # The result's notes have the study's doubts already.
    with listening(alone=True):
        study = STUDIES[result.settings["study"]](data, **arguments)
    if not own_rows and study._kept.digest() != result._digest:
        raise DataError(
            "These are not the data that the result was made from: the values, the labels or the "
            "order of the rows differ in the columns that it uses."
        )
    if isinstance(result, Fit):
        spec = result._spec
        result._attached = study._source(
            study._choose(spec.name, spec.family, spec.priors), result._sampler
        )
    else:
        result._attached = study._source()
    return result
