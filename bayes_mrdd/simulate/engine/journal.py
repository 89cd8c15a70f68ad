"""Finished replicates on disk, a line of JSON each, so that a stopped run resumes."""

import json
from typing import Any

from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.files import PathLike, location, writable

Record = dict[str, Any]

# A later format gets another name, and this one is still read.
_NAME = "replicates-1.jsonl"


class Journal:
    """Records by key. The file only grows, so studies can share it and nothing is overwritten."""

    def __init__(self, folder: PathLike | None) -> None:
        self.records: dict[str, Record] = {}
        self._path = None if folder is None else location(folder) / _NAME
        if self._path is None:
            return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            writable(self._path).touch()
            content = self._path.read_bytes()
        except OSError as error:
            raise DataError(f"Cannot keep replicates in '{folder}': {error.strerror}.") from None
        for line in content.splitlines():
            try:
                record = json.loads(line)
                self.records[record.pop("key")] = record
            except (ValueError, KeyError, AttributeError, TypeError):
                continue  # cut short by a crash, so that replicate runs again
        if content[-1:] not in (b"", b"\n"):
            self._append("\n")

    def is_finished(self, key: str) -> bool:
        """Failures are tried again, as their cause may have been the machine's."""
        return key in self.records and "error" not in self.records[key]

    def add(self, records: dict[str, Record]) -> None:
        self.records |= records
        self._append("".join(json.dumps({"key": k, **x}) + "\n" for k, x in records.items()))

    def _append(self, text: str) -> None:
        if self._path is None:
            return
        try:
            with self._path.open("ab", buffering=0) as file:
                file.write(text.encode())
        except OSError as error:
            raise DataError(f"Cannot write '{self._path}': {error.strerror}.") from None
