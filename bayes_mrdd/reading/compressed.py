"""Files that are compressed whole, as R's are and CSV files may be."""

import bz2
import gzip
import lzma
import zlib
from typing import Any

from bayes_mrdd.reading.source import DataFile

_FORMATS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}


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
