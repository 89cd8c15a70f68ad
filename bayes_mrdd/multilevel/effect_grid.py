"""A grid for each site, on which to integrate ``exp(-r^2 / 2)`` over a standard normal z.

    g = sinh((t + skew) power)        t = asinh(z)        r = gain g - target

A grid is even in t, and spans only what both the prior and the site's likelihood allow. So a very
precise site needs no more nodes than another.

Sites come in blocks, and arrays are flat, with a row of `BLOCK` entries for each name below. A loop
over sites then vectorises, if it has no ``**``. Each node has such a flat array.
"""

import math

import numpy as np

from bayes_mrdd.support.compiling import inner

BLOCK, NODES = 32, 24
# A grid ends where the integrand has fallen by at least exp(-_DEPTH / 2).
_DEPTH = 22.0
# Given, with the first node's place within its step; the grid; and -log of the weights' unit.
GAIN, TARGET, OFFSET, FIRST, STEP, LEAST, STATE_SIZE = range(0, 7 * BLOCK, BLOCK)
# Weighted sums: of 1, g and g^2 about the middle node's g, and the gradients in skew and log power.
TOTAL, MEAN, SQUARE, D_SKEW, D_TAIL = range(0, 5 * BLOCK, BLOCK)
# exp(t), exp((t + skew) power) and their inverses; and then their factors from node to node.
_UP, _DOWN, _BENT, _UNBENT, _TIMES = range(0, 5 * BLOCK, BLOCK)
# Each node has g, its slope in the angle, its weight, and (z^2 + r^2) / 2.
G, _SLOPE, WEIGHT, _COST, _NODE_SIZE = range(0, 5 * BLOCK, BLOCK)
MIDDLE = NODES // 2


@inner
def square(x: float) -> float:
    return x * x


@inner
def exp(x: float) -> float:
    """Within 1e-9 where it matters here. Unlike the library's, it vectorises."""
    x /= 256
    x = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    return square(square(square(square(square(square(square(square(x))))))))


@inner
def _asinh(x: float) -> float:
    """Likewise. It only places the grids."""
    root = math.sqrt(abs(x) + math.sqrt(x * x + 1))
    root = math.sqrt(math.sqrt(math.sqrt(math.sqrt(root))))
    u = (root - 1) / (root + 1)
    s = u * u
    series = 1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * (1 / 11)))))
    return math.copysign(64 * u * series, x)


@inner
def _span(skew: float, power: float, state: np.ndarray) -> None:
    median = math.sinh(power * skew)
    # The peak is at least as high as the integrand is where r is 0, and where z is.
    for j in range(BLOCK):
        state[LEAST + j] = _asinh(state[TARGET + j] / state[GAIN + j]) / power - skew
    for j in range(BLOCK):
        up, at_median = exp(state[LEAST + j]), state[GAIN + j] * median - state[TARGET + j]
        state[LEAST + j] = math.sqrt(min(square(at_median), square(up - 1 / up) / 4) + _DEPTH)
    for j in range(BLOCK):
        reach, inverse = state[LEAST + j], 1 / state[GAIN + j]
        limit = _asinh(reach)
        low = max(_asinh((state[TARGET + j] - reach) * inverse) / power - skew, -limit)
        high = min(_asinh((state[TARGET + j] + reach) * inverse) / power - skew, limit)
        state[STEP + j] = (high - low) / NODES
        state[FIRST + j] = low + state[OFFSET + j] * state[STEP + j]


@inner
def fill(skew: float, power: float, state: np.ndarray) -> np.ndarray:
    """Place the grids, and return their nodes."""
    _span(skew, power, state)
    nodes, powers, least = np.empty((NODES, _NODE_SIZE)), np.empty(8 * BLOCK), np.empty(BLOCK)
    for j in range(BLOCK):
        powers[_UP + j] = exp(state[FIRST + j])
        powers[_BENT + j] = exp((state[FIRST + j] + skew) * power)
        powers[_UP + _TIMES + j] = exp(state[STEP + j])
        powers[_BENT + _TIMES + j] = exp(state[STEP + j] * power)
        least[j] = math.inf
    for row in range(4):
        for j in range(BLOCK):
            powers[_DOWN + 2 * BLOCK * row + j] = 1 / powers[_UP + 2 * BLOCK * row + j]
    for k in range(NODES):
        for j in range(BLOCK):
            g, z = (
                (powers[_BENT + j] - powers[_UNBENT + j]) / 2,
                (powers[_UP + j] - powers[_DOWN + j]) / 2,
            )
            cost = (z * z + square(state[GAIN + j] * g - state[TARGET + j])) / 2
            nodes[k, G + j], nodes[k, _SLOPE + j] = g, powers[_BENT + j] - g
            nodes[k, WEIGHT + j], nodes[k, _COST + j] = powers[_UP + j] - z, cost
            least[j] = min(least[j], cost)
            powers[_UP + j] *= powers[_UP + _TIMES + j]
            powers[_DOWN + j] *= powers[_DOWN + _TIMES + j]
            powers[_BENT + j] *= powers[_BENT + _TIMES + j]
            powers[_UNBENT + j] *= powers[_UNBENT + _TIMES + j]
    for k in range(NODES):
        for j in range(BLOCK):
            height = max(least[j] - nodes[k, _COST + j], -60.0)
            nodes[k, WEIGHT + j] *= exp(height)
    for j in range(BLOCK):
        state[LEAST + j] = least[j]
    return nodes


@inner
def add_up(skew: float, power: float, state: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    sums = np.zeros(D_TAIL + BLOCK)
    for k in range(NODES):
        for j in range(BLOCK):
            g, weight, gain = nodes[k, G + j], nodes[k, WEIGHT + j], state[GAIN + j]
            pull = weight * (state[TARGET + j] - gain * g) * gain * power * nodes[k, _SLOPE + j]
            apart = g - nodes[MIDDLE, G + j]
            sums[TOTAL + j] += weight
            sums[MEAN + j] += weight * apart
            sums[SQUARE + j] += weight * apart * apart
            sums[D_SKEW + j] += pull
            sums[D_TAIL + j] += pull * (state[FIRST + j] + k * state[STEP + j] + skew)
    return sums
