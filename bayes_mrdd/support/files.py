"""Write a file so that a failure leaves the old one whole."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_mrdd.support.errors import DataError

PathLike = str | os.PathLike[str]


def location(path: PathLike) -> Path:
    """The path with a leading ~ expanded, where it names a user."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise DataError(f"Give the path of a file, not {path!r}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111, as Path's own raises on an unknown ~name


def writable(path: PathLike) -> Path:
    """The path with links followed, if it can be written. Ask before long work."""
    target = location(path).resolve()
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot write '{path}': it is a folder or a device, not a file.")
    if not target.parent.is_dir():
        raise DataError(f"Cannot write '{path}': there is no folder '{Path(path).parent}'.")
    if not all(os.access(x, os.W_OK) for x in (target.parent, target) if x.exists()):
        raise DataError(f"Cannot write '{path}': permission denied.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if all goes well."""
    target = writable(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write '{path}': {error.strerror or error}.") from None
    finally:
        temporary.unlink(missing_ok=True)
