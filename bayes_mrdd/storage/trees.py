"""A fit's draws as netCDF groups. Names and labels that netCDF cannot hold are kept apart."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

_SAFE_NAME = re.compile(r"[A-Za-z][\w .+-]{0,200}(?<! )", re.ASCII)


def flatten(tree: xr.DataTree, prefix: str) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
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


def restore(groups: Mapping[str, xr.Dataset], about: Mapping[str, Any]) -> xr.DataTree:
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
