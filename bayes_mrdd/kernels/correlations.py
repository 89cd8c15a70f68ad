"""Correlation matrices from the partial correlations that the kernels take."""

import numpy as np


def cholesky_factor(partials: np.ndarray, size: int) -> np.ndarray:
    """The partial correlations run along the last axis."""
    partial = np.tile(np.eye(size), (*partials.shape[:-1], 1, 1))
    partial[..., *np.tril_indices(size, -1)] = partials
    factor = partial.copy()
    factor[..., 1:] *= np.sqrt(np.cumprod(1 - partial**2, axis=-1))[..., :-1]
    return factor


def plain_correlations(partials: np.ndarray, size: int) -> np.ndarray:
    factor = cholesky_factor(partials, size)
    return factor @ factor.mT
