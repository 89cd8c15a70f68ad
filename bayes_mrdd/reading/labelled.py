"""Stata, SPSS and SAS files, which have value labels and declare their missing values."""

from bayes_mrdd.errors import require_extra
from bayes_mrdd.notes import Notes
from bayes_mrdd.reading.source import DataFile
from bayes_mrdd.reading.table import Table, Wanted, find_columns

KINDS = {"dta": "a Stata file", "sav": "an SPSS file", "sas7bdat": "a SAS file"}


def read_labelled(kind: str, file: DataFile, wanted: Wanted, notes: Notes) -> Table:
    file._allow_only(KINDS[kind], "encoding")
    read = getattr(require_extra("pyreadstat", "files", f"Reading {KINDS[kind]}"), f"read_{kind}")
    path = str(file.location)
    about = read(path, metadataonly=True, encoding=file.encoding)[1]
    places = find_columns(about.column_names, wanted, notes)
    names = {about.column_names[i]: name for i, name in places.items()}
    known = about.column_names
    frame, about = read(path, usecols=list(names), encoding=file.encoding)
    labels = {names[x]: words for x, words in about.variable_value_labels.items() if x in names}
    frame = frame.rename(columns=names).set_axis(frame.index + 1)
    for name, column in frame.items():
        # These formats keep whole numbers as floats, and a site should not be called 12.0.
        present = column.dropna()
        if column.dtype.kind == "f" and ((present % 1 == 0) & (present.abs() < 2**53)).all():
            frame[name] = column.astype("Int64")
    return Table(frame, known, value_labels=labels)
