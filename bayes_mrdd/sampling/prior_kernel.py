"""Independent priors of the common families, on PyMC's unbounded scale.

There a positive variable is its logarithm, and a Beta variable its logit. The densities include
that change of variable.
"""

import math

import numpy as np

from bayes_mrdd.support.compiling import compiled

NORMAL, HALF_NORMAL, HALF_STUDENT_T, GAMMA, BETA = range(5)


@compiled
def log_density(values: np.ndarray, table: np.ndarray) -> tuple[float, np.ndarray]:
    """The log density and its gradient.

    `table` has a row a value: its family, the log of its normalising constant, its scale (a
    symmetric Beta's shape), and a normal's mean, a gamma's shape or Student's degrees of freedom.
    """
    total, gradient = 0.0, np.zeros(len(values))
    for i in range(len(values)):
        value, family, scale, other = values[i], table[i, 0], table[i, 2], table[i, 3]
        if family == NORMAL:
            z = (value - other) / scale
            term, slope = -0.5 * z * z, -z / scale
        elif family == BETA:
            term = -scale * (abs(value) + 2 * math.log1p(math.exp(-abs(value))))
            slope = -scale * math.tanh(value / 2)
        else:
            z = math.exp(value) / scale
            if family == HALF_NORMAL:
                term, slope = value - 0.5 * z * z, 1 - z * z
            elif family == GAMMA:
                term, slope = other * value - z, other - z
            else:
                term = value - (other + 1) / 2 * math.log1p(z * z / other)
                slope = 1 - (other + 1) * z * z / (other + z * z)
        total += table[i, 1] + term
        gradient[i] = slope
    return total, gradient
