"""Where sums over a group of people give one of them away."""

import numpy as np

from bayes_mrdd.data.products import SiteProducts

FEW_PEOPLE = 5
WHY = (
    f"a group of under {FEW_PEOPLE} people, or one person who alone has some value of a 0/1 "
    "column or a category"
)


def revealing(products: SiteProducts) -> np.ndarray:
    """Which groups are tiny, or have a 0/1 column whose cross-products are one person's row."""
    n, mean = products.n[:, None], products.mean
    alone = np.isclose(np.minimum(mean, 1 - mean) * n, 1)
    binary = np.isclose(np.einsum("jaa->ja", products.gram), n * mean * (1 - mean))
    return (products.n < FEW_PEOPLE) | (alone & binary).any(axis=1)
