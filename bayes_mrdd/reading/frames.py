"""Parquet files, and frames of other libraries."""

from typing import Any

import narwhals as nw
import pandas as pd

from bayes_mrdd.errors import DataError
from bayes_mrdd.notes import Notes
from bayes_mrdd.reading.source import DataFile
from bayes_mrdd.reading.table import Table, Wanted, find_columns, no_such_column


def read_parquet(file: DataFile, wanted: Wanted, notes: Notes) -> Table:
    import pyarrow.parquet as pq

    file._allow_only("Parquet")
    known = pq.read_schema(file.location).names
    names = {known[i]: name for i, name in find_columns(known, wanted, notes).items()}
    frame = _from_arrow(pq.ParquetFile(file.location).read(list(names))).rename(columns=names)
    return Table(frame.set_axis(frame.index + 1), known)


def read_foreign(data: Any, wanted: Wanted) -> Table:
    if type(data).__name__ in ("RecordBatch", "RecordBatchReader"):
        import pyarrow as pa

        data = pa.table(data)
    try:
        frame = nw.from_native(data)
    except TypeError:
        raise DataError(
            f"data must be a data frame or a file's path, not {type(data).__name__}."
        ) from None
    known = frame.collect_schema().names()
    for name in wanted:
        if name not in known:
            raise no_such_column(name, known)
    frame = frame.select([name for name in known if name in wanted])
    eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    return Table(_from_arrow(eager.to_arrow()))


def _from_arrow(table: Any) -> pd.DataFrame:
    """Integers with gaps stay integers, so that long IDs keep their last digits."""
    import pyarrow as pa

    def nullable(kind: Any) -> Any:
        return pd.ArrowDtype(kind) if pa.types.is_integer(kind) else None

    return table.to_pandas(types_mapper=nullable, ignore_metadata=True)
