"""Hypothesis strategies for all that users could bring, far from the generators' defaults."""

import numpy as np
from hypothesis import strategies as st

SEEDS = st.integers(0, 2**32 - 1)
SIZES = st.sampled_from([1, 2, 3, 10, 30, 200, 2000])
# A cross-site SD, over the residual SD.
SCALES = st.sampled_from([1, 1e-5, 0.01, 30, 1000])
SITE_ABILITY_SDS = st.sampled_from([0.5, 0, 1e-4, 0.1, 1, 2])
# Where a cutoff or a score stands in its distribution.
PERCENTILES = st.sampled_from([0.5, 0.002, 0.05, 0.3, 0.95, 0.998])


@st.composite
def item_banks(draw):
    """Discrimination and easiness, for a test that may be far too easy or too hard."""
    size = draw(st.sampled_from([20, 3, 5, 10, 50, 100]))
    limits = sorted(draw(st.tuples(*[st.sampled_from([1.4, 0.2, 0.7, 2.5, 4])] * 2)))
    rng = np.random.default_rng(draw(SEEDS))
    a = rng.uniform(*limits, size)
    return a, a * rng.normal(draw(st.sampled_from([0, -1.5, 1.5])), 1, size)


def assert_gradient(evaluate, at, error=1e-5):
    """Along random directions, with steps in proportion to each entry."""
    value, gradient = evaluate(at)[:2]
    for direction in np.random.default_rng(0).normal(size=(4, len(at))) * at:
        ahead, behind = (evaluate(at + h * direction)[0] for h in (1e-5, -1e-5))
        terms = gradient * direction
        allowed = error * (1 + np.abs(terms).sum()) + 1e-9 * abs(value)
        assert abs((ahead - behind) / 2e-5 - terms.sum()) < allowed
