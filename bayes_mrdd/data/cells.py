"""Sums over each arm of each site or block, which can be made in parts and then merged."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_mrdd.data.limits import MOST_CATEGORIES, check_width
from bayes_mrdd.data.predictors import Predictor, too_many_categories
from bayes_mrdd.data.products import SiteProducts, centre_cells
from bayes_mrdd.data.sites import Sites, read_sites
from bayes_mrdd.storage.records import saved
from bayes_mrdd.support.errors import DataError, Notes

# A column's role and name, and for a dummy its category.
Key = tuple[str, Hashable, Hashable | None]


@saved("cells")
@dataclass(frozen=True)
class Cells:
    """Each field but `columns` has one entry a cell. A trial with no blocks has one a site."""

    sites: Sites
    blocks: Sites
    treated: np.ndarray
    columns: tuple[Key, ...]
    products: SiteProducts

    def take(self, cells: np.ndarray) -> "Cells":
        p = self.products
        products = SiteProducts(p.n[cells], p.mean[cells], p.gram[cells])
        sites, blocks = self.sites.take(cells), self.blocks.take(cells)
        return Cells(sites, blocks, self.treated[cells], self.columns, products)

    def renamed(self, prefix: object) -> "Cells":
        return replace(self, sites=self.sites.prefixed(prefix))


def reduce_cells(
    values: Mapping[tuple[str, Hashable], Predictor],
    sites: Sites,
    blocks: Sites,
    treated: np.ndarray,
) -> Cells:
    """`values` are complete columns by role and name. Every category present gets a dummy."""
    columns: dict[Key, np.ndarray] = {}
    for (role, name), column in values.items():
        if isinstance(column, np.ndarray):
            columns[role, name, None] = column
            continue
        present = column.remove_unused_categories().categories.tolist()
        if len(present) > MOST_CATEGORIES:
            raise too_many_categories(name, present)
        columns |= {(role, name, level): np.asarray(column == level) for level in present}
    first, cell = _number(sites, blocks, treated)
    check_width(len(columns), len(first))
    stacked = np.array(list(columns.values()), dtype=float).T
    n, mean, centred = centre_cells(stacked, cell, len(first))
    gram = np.empty((len(first), len(columns), len(columns)))
    for a, b in zip(*np.triu_indices(len(columns)), strict=True):
        gram[:, a, b] = gram[:, b, a] = np.bincount(cell, centred[:, a] * centred[:, b])
    products = SiteProducts(n, mean, gram)
    return Cells(sites.take(first), blocks.take(first), treated[first], tuple(columns), products)


def merge_cells(parts: Sequence[Cells]) -> Cells:
    """By the updates of Chan, Golub and LeVeque (1983), which subtract no large sums."""
    columns = _all_columns(parts)
    sites, blocks = (join([getattr(part, x) for part in parts], x) for x in ("sites", "blocks"))
    treated = np.concatenate([part.treated for part in parts])
    first, cell = _number(sites, blocks, treated)
    check_width(len(columns), len(first))
    n = np.concatenate([part.products.n for part in parts])
    mean, gram = np.zeros((len(n), len(columns))), np.zeros((len(first), *[len(columns)] * 2))
    start = 0
    for part in parts:
        own = slice(start, start + len(part.treated))
        at = np.array([*map(columns.index, part.columns)])
        mean[own, at] = part.products.mean
        gram[np.ix_(cell[own], at, at)] += part.products.gram
        start = own.stop
    total, gaps = np.bincount(cell, n).astype(int), mean - mean[first][cell]
    shift = np.column_stack([np.bincount(cell, n * gap) for gap in gaps.T]) / total[:, None]
    gaps -= shift[cell]
    np.add.at(gram, cell, n[:, None, None] * gaps[:, :, None] * gaps[:, None, :])
    products = SiteProducts(total, mean[first] + shift, gram)
    return Cells(sites.take(first), blocks.take(first), treated[first], tuple(columns), products)


def join(parts: Sequence[Sites], kind: str = "sites") -> Sites:
    """Several columns of labels, end to end."""
    column = pd.concat([part.as_column() for part in parts]).rename(parts[0].labels.name)
    return read_sites(column, False, Notes(quiet=True), kind)


def _number(sites: Sites, blocks: Sites, treated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One member of each cell, and each member's cell."""
    cell, keys = pd.factorize((sites.codes * len(blocks.labels) + blocks.codes) * 2 + treated, True)
    member = np.empty(len(keys), dtype=int)
    member[cell] = np.arange(len(cell))
    return member, cell


def _all_columns(parts: Sequence[Cells]) -> list[Key]:
    columns = list(dict.fromkeys(key for part in parts for key in part.columns))
    for role, name, level in columns:
        if level is not None and (role, name, None) in columns:
            raise DataError(
                f"Column {name!r} has numbers in some parts of the data, and categories such as "
                f"{level!r} in others. Give it one type, or declare that value with missing=."
            )
    return columns
