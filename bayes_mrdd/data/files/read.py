"""The one reader behind every study and command."""

import sys
from functools import partial
from typing import Any

import pandas as pd

from bayes_mrdd.data.files.delimited import read_delimited
from bayes_mrdd.data.files.frames import read_foreign, read_parquet
from bayes_mrdd.data.files.labelled import KINDS, read_labelled
from bayes_mrdd.data.files.r_files import read_r
from bayes_mrdd.data.files.source import DataFile, as_file, content, failing_as
from bayes_mrdd.data.files.table import Table, Wanted
from bayes_mrdd.data.files.workbook import read_workbook
from bayes_mrdd.support.errors import NeedsRows, Notes

# A file is known by how it starts, since its name can be wrong.
_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1\x15": "parquet",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"HEADER RECORD*******LIB": "xport",
    b"X\n\0\0\0": "R",
    b"RDX2\n": "R",
    b"RDX3\n": "R",
    b"**COMPRESSED**": "cport",
    bytes(12) + b"\xc2\xea\x81\x63": "sas7bcat",
    b"\xd0\xcf\x11\xe0": "xls",
    b"\x89HDF": "netcdf",
}
_SUFFIXES = {kind: kind for kind in (*KINDS, "parquet", "sas7bcat")}
_SUFFIXES |= {"xpt": "xport", "rds": "R", "rda": "R", "rdata": "R"}
_READERS = {"xlsx": read_workbook, "parquet": read_parquet, "R": read_r}
_READERS |= {kind: partial(read_labelled, kind) for kind in KINDS}
_REFUSALS = {
    "xls": "it is an old or a password-protected workbook. Save it as xlsx or CSV.",
    "netcdf": "it has no rows of data. If it is a saved result, use mrdd.load.",
    "cport": "it is from SAS's PROC CPORT, which only SAS reads. Save it as sas7bdat or CSV.",
    "sas7bcat": "it is a SAS catalog of labels. Give the sas7bdat file beside it.",
}


def read_table(data: Any, wanted: Wanted, notes: Notes) -> Table:
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return Table(data)
    if is_partitioned(data):
        raise NeedsRows(
            "This needs its rows in memory, which a Dask DataFrame or a folder does not give. "
            "Pass one file, or a frame from compute() or pandas.read_parquet()."
        )
    file = as_file(data)
    if type(data).__name__ == "Summaries":
        raise NeedsRows("This needs individuals' rows, and summaries hold only their sums.")
    if file is None:
        return read_foreign(data, wanted)
    kind = kind_of(file)
    if kind in _REFUSALS:
        raise file._error(_REFUSALS[kind])
    if kind == "text":
        with failing_as(file, "text", OSError):
            return read_delimited(file, wanted, notes)
    with failing_as(file, kind):
        return _READERS[kind](file, wanted, notes)


def column_names(file: DataFile, known: Wanted) -> list[str]:
    """All of a file's columns. The `known` ones show which row and sheet have the header."""
    return list(read_table(file, known, Notes(quiet=True)).names)


def is_partitioned(data: Any) -> bool:
    """Whether `data` is a Dask DataFrame, or a folder and so presumably of Parquet files."""
    if file := as_file(data):
        with failing_as(file, "folder", (OSError, ValueError)):
            return file.location.is_dir()
    dask = sys.modules.get("dask.dataframe")
    return dask is not None and isinstance(data, dask.DataFrame)


def kind_of(file: DataFile) -> str:
    with failing_as(file, "text", (OSError, ValueError)):
        if file.location.exists() and not file.location.is_file():
            raise file._error("it is not an ordinary file. Save its contents to one.")
        start = content(file, 60)
    if start[40:].startswith(b"ASCII SPSS PORT FILE"):
        return "por"
    by_name = _SUFFIXES.get(file.location.suffix.lower().removeprefix("."), "text")
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), by_name)
