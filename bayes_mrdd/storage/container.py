"""The netCDF file itself.

Its last line, which netCDF readers pass over, gives the format and a checksum of all before it.
So a damaged file is known before any library parses it.
"""

import hashlib
import io
import json
import re
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_mrdd.errors import DataError
from bayes_mrdd.files import PathLike, location, replacing
from bayes_mrdd.storage.codec import POOLS, Decoder, Encoder

FORMAT = 1
_GROUP = "bayes_mrdd"
_SEAL = re.compile(rb"\nbayes_mrdd format (\d+) sha256 ([0-9a-f]{64})\n\Z")


def write(path: PathLike, value: Any, facts: Mapping[str, Any]) -> None:
    """`facts` become the file's attributes, for other programs to read."""
    import xarray as xr

    from bayes_mrdd.storage import trees

    encoder = Encoder()
    manifest = {"value": encoder.encode(value), "trees": []}
    groups: dict[str, xr.Dataset] = {}
    for i, tree in enumerate(encoder.trees, 1):
        own, about = trees.flatten(tree, f"fit_{i}_" if len(encoder.trees) > 1 else "")
        groups |= own
        manifest["trees"].append(encoder.encode(about))
    packed = np.frombuffer(zlib.compress(json.dumps(manifest, allow_nan=False).encode()), np.uint8)
    arrays = encoder.pools() | {"manifest": packed}
    groups[_GROUP] = xr.Dataset({name: (f"{name}_entry", x) for name, x in arrays.items()})
    attributes = {name: _as_attribute(fact) for name, fact in facts.items()}
    groups["/"] = xr.Dataset(attrs={"bayes_mrdd_format": FORMAT, **attributes})

    # In memory first, since HDF5 does not fail cleanly when a disk fills up.
    content = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(content, engine="h5netcdf")
    digest = hashlib.sha256(content.getbuffer()).hexdigest()
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.write(content.getbuffer())
        file.write(f"\nbayes_mrdd format {FORMAT} sha256 {digest}\n".encode())


def read(path: PathLike) -> Any:
    import xarray as xr

    from bayes_mrdd.storage import trees

    content = io.BytesIO(_unseal(path))
    try:
        with xr.open_datatree(content, engine="h5netcdf", decode_timedelta=False) as file:
            groups = {name: group.to_dataset().load() for name, group in file.children.items()}
        manifest = json.loads(zlib.decompress(groups[_GROUP]["manifest"].values.tobytes()))
        pools = {name: groups[_GROUP][name].values for name in POOLS}
        abouts = map(Decoder(pools, []).decode, manifest["trees"])
        return Decoder(pools, [trees.restore(groups, x) for x in abouts]).decode(manifest["value"])
    except (KeyError, ValueError, TypeError, OSError, zlib.error) as error:
        raise DataError(f"Cannot load '{path}': its contents make no sense ({error!r}).") from error


def _unseal(path: PathLike) -> bytes:
    try:
        content = location(path).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot load '{path}': {error.strerror}.") from None
    seal = _SEAL.search(content[-200:])
    if seal is None:
        raise DataError(
            f"Cannot load '{path}': it was not saved by bayes_mrdd, or has been cut short or "
            "rewritten since."
        )
    if int(seal[1]) > FORMAT:
        raise DataError(
            f"Cannot load '{path}': it is in format {int(seal[1])}, and this release reads up to "
            f"format {FORMAT}. Upgrade bayes_mrdd."
        )
    content = content[: -len(seal[0])]
    if hashlib.sha256(content).hexdigest().encode() != seal[2]:
        raise DataError(f"Cannot load '{path}': it is damaged, or was changed after it was saved.")
    return content


def _as_attribute(fact: Any) -> str:
    """JSON where that can show it, as a column's name may be of any type."""
    try:
        return fact if isinstance(fact, str) else json.dumps(fact, default=str)
    except TypeError:
        return ascii(fact)
