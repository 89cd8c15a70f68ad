"""Draws for many sites, made in batches. Those that no summary reads are made again when asked."""

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from bayes_mrdd.sampling.draws import LOCAL, Draws, Values
from bayes_mrdd.support.progress import Progress

Complete = Callable[[Values, np.random.Generator], Draws]
_BATCH = 50


class Batches:
    """Each batch of draws has a seed of its own, so it comes out the same whenever it is made."""

    def __init__(self, complete: Complete, given: Values, seed: int) -> None:
        self._complete, self._given, self._seed = complete, given, seed
        self.n_draws = len(next(iter(given.values())))

    def make(self, first: int) -> Draws:
        given = {name: x[first : first + _BATCH] for name, x in self._given.items()}
        return self._complete(given, np.random.default_rng([self._seed, first]))

    def all(self, chains: int, say: Progress) -> Draws:
        found: dict[str, Any] = {}
        for first in range(0, self.n_draws, _BATCH):
            say(f"Drawing the sites' effects: draw {first + 1:,} of {self.n_draws:,}.")
            for name, (dims, values) in self.make(first).items():
                if name == "site_effect" or LOCAL.isdisjoint(dims):
                    if name not in found:
                        found[name] = dims, np.empty((self.n_draws, *values.shape[1:]))
                    found[name][1][first : first + _BATCH] = values
                elif name not in found:
                    shape = chains, self.n_draws // chains, *values.shape[1:]
                    found[name] = dims, indexing.LazilyIndexedArray(_Redrawn(self, name, shape))
        return found


class _Redrawn(BackendArray):
    def __init__(self, batches: Batches, name: str, shape: tuple[int, ...]) -> None:
        self._batches, self._name, self.shape, self.dtype = batches, name, shape, np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        wanted = [np.arange(n)[part] for n, part in zip(self.shape, key, strict=True)]
        chain, draw, *others = map(np.atleast_1d, wanted)
        rows = (chain[:, None] * self.shape[1] + draw).ravel()
        out = np.empty((len(rows), *map(len, others)))
        for batch in np.unique(rows // _BATCH):
            values, own = self._batches.make(batch * _BATCH)[self._name][1], rows // _BATCH == batch
            out[own] = values[np.ix_(rows[own] % _BATCH, *others)]
        return out.reshape([len(x) for x in wanted if x.ndim])
