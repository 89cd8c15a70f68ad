"""Independent priors of the common families, on PyMC's unbounded scale.

There a positive variable is its logarithm, and a Beta variable its logit. The densities include
that change of variable. A table has a row a value: its family, the log of its normalising constant,
its scale (a symmetric Beta's shape), its shape or degrees of freedom, and its centre.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from bayes_mrdd.support.compiling import inner

NORMAL, STUDENT_T, CORRELATION, HALF_NORMAL, HALF_STUDENT_T, GAMMA, LOG_NORMAL = range(7)


def table_entries(family: str, parameters: Any) -> tuple[Any, ...] | None:
    """None for a prior that has no place in the table."""
    match family, parameters:
        case "Normal" | "LogNormal", {"mu": mu, "sigma": sigma}:
            kind = NORMAL if family == "Normal" else LOG_NORMAL
            return kind, -np.log(math.sqrt(2 * math.pi) * sigma), sigma, 0, mu
        case "HalfNormal", {"sigma": sigma}:
            return HALF_NORMAL, -np.log(math.sqrt(math.pi / 2) * sigma), sigma, 0, 0
        case "StudentT", {"nu": nu, "mu": mu, "sigma": sigma}:
            return STUDENT_T, -special.betaln(nu / 2, 0.5) - np.log(nu**0.5 * sigma), sigma, nu, mu
        case "HalfStudentT", {"nu": nu, "sigma": sigma}:
            constant = -special.betaln(nu / 2, 0.5) - np.log(nu**0.5 * sigma / 2)
            return HALF_STUDENT_T, constant, sigma, nu, 0
        case "Cauchy", {"alpha": alpha, "beta": beta}:
            return table_entries("StudentT", {"nu": 1, "mu": alpha, "sigma": beta})
        case "HalfCauchy", {"beta": beta}:
            return table_entries("HalfStudentT", {"nu": 1, "sigma": beta})
        case "Gamma", {"alpha": alpha, "beta": beta}:
            return GAMMA, alpha * np.log(beta) - special.gammaln(alpha), 1 / beta, alpha, 0
        case "Gamma", {"mu": mu, "sigma": sigma}:
            return table_entries(family, {"alpha": (mu / sigma) ** 2, "beta": mu / sigma**2})
        case "Exponential", {"lam": rate}:
            return table_entries("Gamma", {"alpha": 1, "beta": rate})
        case "Exponential", {"scale": scale}:
            return table_entries("Gamma", {"alpha": 1, "beta": 1 / scale})
        case "Correlation", {"alpha": shape}:
            return CORRELATION, -special.betaln(shape, shape), shape, 0, 0
    return None


@inner
def evaluate(values: np.ndarray, table: np.ndarray, out: np.ndarray) -> float:
    """The log density. The rows of `out` get the parameters, their slopes, and its gradient."""
    total = 0.0
    for i in range(len(values)):
        value, family, scale, shape = values[i], table[i, 0], table[i, 2], table[i, 3]
        parameter, stretch = value, 1.0
        if family == CORRELATION:
            parameter = math.tanh(value / 2)
            stretch = (1 - parameter * parameter) / 2
        elif family > CORRELATION:
            parameter = stretch = math.exp(value)
        z = ((value if family == LOG_NORMAL else parameter) - table[i, 4]) / scale
        if family == CORRELATION:
            term = -scale * (abs(value) + 2 * math.log1p(math.exp(-abs(value))))
            slope = -scale * parameter
        elif family == GAMMA:
            term, slope = shape * value - z, shape - z
        elif shape:
            term = -(shape + 1) / 2 * math.log1p(z * z / shape)
            slope = -(shape + 1) * z / (shape + z * z) * stretch / scale
        else:
            term, slope = -0.5 * z * z, -z / scale * (stretch if family == HALF_NORMAL else 1.0)
        if HALF_NORMAL <= family <= HALF_STUDENT_T:
            term, slope = term + value, slope + 1
        total += table[i, 1] + term
        out[0, i], out[1, i], out[2, i] = parameter, stretch, slope
    return total
