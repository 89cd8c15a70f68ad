"""Compiled code on disk.

numba's own cache reads no folder that it cannot write, trusts the times of files, and stops a fit
if the disk is full or an entry is damaged. Here an entry is one file, named after all that it
depends on, and a fault of the disk costs only the time to compile.
"""

import hashlib
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from bayes_mrdd.support.home import cache_folders


class MachineCode(NullCache):
    """Stands in for numba's cache. `name` must change whenever the function's source does."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in cache_folders():
            with suppress(OSError):
                stored = (folder / self._file(signature, context.codegen())).read_bytes()
                checksum, content = stored[:32], stored[32:]
                if hashlib.sha256(content).digest() == checksum:
                    return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # Such code holds addresses in this process.
        if compiled.library.has_dynamic_globals:
            return
        content, faults = serialize.dumps(compiled._reduce()), []
        for folder in cache_folders():
            try:
                return _write(folder / self._file(signature, compiled.codegen), content)
            except OSError as error:
                faults.append(f"'{folder}' ({error.strerror})")
        message = f"Compiled code cannot be kept in {' or '.join(faults)}, so it is not cached."
        if message not in _said:
            _said.add(message)
            print(message, file=sys.stderr)

    def _file(self, signature: Any, codegen: Any) -> str:
        machine = codegen.magic_tuple(), sys.implementation.cache_tag, numba.__version__
        digest = hashlib.sha256(f"{signature}{machine}".encode()).hexdigest()
        return f"{self._name}-{digest[:12]}.nbc"


_said: set[str] = set()


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(hashlib.sha256(content).digest() + content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
