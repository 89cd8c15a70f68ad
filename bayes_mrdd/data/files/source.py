"""A file's path and content, with what the file cannot say of itself."""

import bz2
import codecs
import gzip
import lzma
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from bayes_mrdd.support.errors import DataError, check_choice, check_count
from bayes_mrdd.support.files import PathLike, location

_FORMATS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}


@dataclass(frozen=True)
class DataFile:
    """A file to pass as `data`, for when its path alone leaves something open.

    An error or a note names the option that is needed.

    Parameters
    ----------
    path
        The file.
    encoding
        Of text, such as "cp1250" or "shift_jis".
    separator
        The character between the cells of a text file.
    decimal
        "." or ",". The other one may group thousands.
    sheet
        The name of a workbook's sheet, or of a data frame in an R file.
    header_row
        The row that names the columns, counted from 1.
    """

    path: PathLike
    _: KW_ONLY
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise DataError(f"DataFile takes a file's path, not a {type(self.path).__name__}.")
        if self.decimal is not None:
            check_choice("decimal", self.decimal, [".", ","])
        if self.header_row is not None:
            check_count("header_row", self.header_row, 1)
        separator = "," if self.separator is None else self.separator
        if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
            raise DataError(f"separator must be one character, such as ';', not {separator!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
            "a".encode(self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError):
            raise DataError(f"{self.encoding!r} is not an encoding. Try 'cp1252'.") from None

    @property
    def location(self) -> Path:
        return location(self.path)

    def _error(self, cause: str) -> DataError:
        return DataError(f"Cannot read '{self.path}': {cause}")

    def _allow_only(self, kind: str, *options: str) -> None:
        """Refuse an option that would be ignored."""
        for name, value in vars(self).items():
            if value is not None and name not in ("path", *options):
                raise self._error(f"it is {kind}, to which {name} does not apply.")


def as_file(data: object) -> DataFile | None:
    if isinstance(data, str | os.PathLike):
        return DataFile(data)
    return data if isinstance(data, DataFile) else None


def how_to_set(option: str, value: object) -> str:
    """The same advice for Python and for the command line."""
    return (
        f"pass mrdd.DataFile(path, {option}={value!r}), or --{option.replace('_', '-')} {value!r}"
    )


def content(file: DataFile, size: int = -1) -> bytes:
    """The file's first `size` bytes, or all of them, after decompressing."""
    with file.location.open("rb") as opened:
        start = opened.read(8)
        opened.seek(0)
        form = next((form for mark, form in _FORMATS.items() if start.startswith(mark)), None)
        if form is None:
            return opened.read(size)
        try:
            with form.open(opened) as inner:
                return inner.read(size)
        except (OSError, EOFError, zlib.error, lzma.LZMAError):
            raise file._error(f"it is a damaged {form.__name__} file.") from None


@contextmanager
def failing_as(file: DataFile, kind: str, errors: Any = Exception) -> Iterator[None]:
    """Other libraries' parsers raise all manner of errors on a damaged file."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except errors as error:
        if isinstance(error, OSError) and error.strerror:
            raise file._error(f"{error.strerror}.") from None
        raise file._error(f"it is not a whole {kind} file ({error}).") from error
