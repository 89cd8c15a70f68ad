"""Turn what the user passed as `data` into a pandas frame."""

import os
from pathlib import Path
from typing import Any

import narwhals as nw
import pandas as pd

from bayes_mrdd.errors import DataError

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def is_path(data: object) -> bool:
    return isinstance(data, str | os.PathLike)


def read_frame(data: Any) -> pd.DataFrame:
    """`data` as a pandas frame. It may be the caller's own, so it must not be changed."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_path(data):
        return _read_delimited(Path(data).expanduser())
    try:
        return nw.from_native(data, eager_only=True).to_pandas()
    except TypeError:
        raise DataError(
            f"data must be a data frame or the path of a CSV file, not {type(data).__name__}."
        ) from None


def _read_delimited(path: Path) -> pd.DataFrame:
    """Every cell as text: only a column's role tells whether `007` or `NA` is a label."""
    separator = _SEPARATORS.get(path.suffix.lower())
    if separator is None:
        raise DataError(
            f"Cannot read '{path}': only .csv and .tsv files are read by name. "
            "Read other formats with pandas and pass the data frame."
        )
    try:
        # With a header, pandas would rename repeated names and shift rows that are too long.
        cells = pd.read_csv(
            path, sep=separator, header=None, dtype=str, na_filter=False, encoding="utf-8-sig"
        )
    except OSError as error:
        raise DataError(f"Cannot read '{path}': {error.strerror}.") from None
    except UnicodeDecodeError:
        raise DataError(f"Cannot read '{path}': it is not UTF-8 text. Save it as UTF-8.") from None
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise DataError(f"Cannot read '{path}': {str(error).strip()}.") from None
    frame = cells.iloc[1:].set_axis(list(cells.iloc[0]), axis="columns")
    # Errors quote the index, so number the rows as a spreadsheet does.
    return frame.set_axis(frame.index + 1)
