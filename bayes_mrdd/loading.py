"""Open what `save` wrote."""

from typing import Any

from bayes_mrdd.bayes.compat import let_arviz_read_trees
from bayes_mrdd.errors import DataError, listening
from bayes_mrdd.files import PathLike
from bayes_mrdd.reading.table import Table
from bayes_mrdd.results.archive import Archive, SubgroupArchive
from bayes_mrdd.results.subgroups import Subgroups
from bayes_mrdd.storage import container
from bayes_mrdd.studies.catalogue import STUDIES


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
    if hasattr(result, "idata"):
        let_arviz_read_trees()
    if data is None and archive.rows is None:
        return result
    if own_rows := data is None:
        # Saved rows have had their codes for missing values applied.
        data, arguments = Table(archive.rows, settled=True), arguments | {"missing": None}
    # The result's notes have the study's doubts already.
    with listening(alone=True):
        study = STUDIES[result.settings["study"]](data, **arguments)
    if not own_rows and study._digest() != result._digest:
        raise DataError(
            "These are not the data that the result was made from: the values, the labels or the "
            "order of the rows differ in the columns that it uses."
        )
    result._attached = study
    return result
