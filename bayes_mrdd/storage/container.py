"""The netCDF file itself.

Its last line, which netCDF readers pass over, gives the format and a checksum of all before it.
So a damaged file is known before any library parses it.
"""

import hashlib
import io
import json
import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayes_mrdd.storage.codec import POOLS, Decoder, Encoder
from bayes_mrdd.support.errors import DataError
from bayes_mrdd.support.files import PathLike, location, replacing
from bayes_mrdd.support.lazy import xr

FORMAT = 3
_GROUP = "bayes_mrdd"
_SEAL = re.compile(rb"\nbayes_mrdd format (\d+) sha256 ([0-9a-f]{64})\n\Z")
_SAFE_NAME = re.compile(r"[A-Za-z][\w .+-]{0,200}(?<! )", re.ASCII)


def write(path: PathLike, value: Any, facts: Mapping[str, Any]) -> None:
    """`facts` become the file's attributes, for other programs to read."""
    encoder = Encoder()
    manifest = {"value": encoder.encode(value), "trees": []}
    groups: dict[str, xr.Dataset] = {}
    for i, tree in enumerate(encoder.trees, 1):
        own, about = flatten(tree, f"fit_{i}_" if len(encoder.trees) > 1 else "")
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


def read(path: PathLike, only: str | None = None) -> Any:
    """Its classes must have been imported. Given `only`, any other kind of record gives None."""
    content = io.BytesIO(_unseal(path))
    try:
        with xr.open_datatree(content, engine="h5netcdf", decode_timedelta=False) as file:
            groups = {name: group.to_dataset().load() for name, group in file.children.items()}
        manifest = json.loads(zlib.decompress(groups[_GROUP]["manifest"].values.tobytes()))
        if only and manifest["value"][:2] != ["record", only]:
            return None
        pools = {name: groups[_GROUP][name].values for name in POOLS}
        abouts = map(Decoder(pools, []).decode, manifest["trees"])
        return Decoder(pools, [restore(groups, x) for x in abouts]).decode(manifest["value"])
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


def flatten(tree: Any, prefix: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The groups to write, and what restores them."""
    groups, about = {}, {}
    for name, group in tree.children.items():
        dataset = group.to_dataset()
        safe = _safe_names(map(str, dict.fromkeys([*dataset.variables, *dataset.dims])))
        exact = {k: x.values for k, x in dataset.coords.items() if x.dtype.kind not in "fiu"}
        shown = {k: (dataset[k].dims, _as_text(values)) for k, values in exact.items()}
        written = dataset.assign_coords(shown).rename(safe).drop_encoding()
        written.attrs = {k: v for k, v in dataset.attrs.items() if _is_plain(v)}
        groups[prefix + name] = written
        about[name] = {
            "group": prefix + name,
            "names": {new: old for old, new in safe.items()},
            "labels": exact,
            "attributes": dict(dataset.attrs),
        }
    return groups, about


def restore(groups: Mapping[str, Any], about: Mapping[str, Any]) -> Any:
    children = {}
    for name, entry in about.items():
        dataset = groups[entry["group"]].rename(entry["names"]).drop_encoding()
        labels = {k: (dataset[k].dims, values) for k, values in entry["labels"].items()}
        children[name] = dataset.assign_coords(labels).drop_attrs(deep=False)
        children[name].attrs = entry["attributes"]
    return xr.DataTree.from_dict(children)


def _safe_names(names: Iterable[str]) -> dict[str, str]:
    return {x: f"renamed_{i}" for i, x in enumerate(names) if not _SAFE_NAME.fullmatch(x)}


def _as_text(labels: np.ndarray) -> np.ndarray:
    """For other programs to show. Labels such as 7 and "7" stay distinct."""
    texts = [str(label) for label in labels.flat]
    if len(set(texts)) < len(texts) or not all(map(str.isprintable, texts)):
        texts = [repr(label) for label in labels.ravel().tolist()]
    return np.array(texts, dtype=object).reshape(labels.shape)


def _is_plain(value: object) -> bool:
    return type(value) in (str, float) or (type(value) is int and abs(value) < 2**63)
