"""Estimates with known sampling variances, whose true effects are integrated out."""

import math

import numpy as np

from bayes_mrdd.support.compiling import compiled


@compiled
def log_likelihood(
    parameters: np.ndarray, design: np.ndarray, estimate: np.ndarray, variance: np.ndarray
) -> tuple[float, np.ndarray]:
    """`parameters` are the SD of the effects, then a coefficient for each column of `design`."""
    value, gradient, sd = 0.0, np.zeros(len(parameters)), parameters[0]
    for j in range(len(estimate)):
        residual, total = estimate[j], variance[j] + sd * sd
        for k in range(design.shape[1]):
            residual -= design[j, k] * parameters[1 + k]
        pull = residual / total
        value -= 0.5 * (math.log(2 * math.pi * total) + residual * pull)
        gradient[0] += sd * (pull * pull - 1 / total)
        for k in range(design.shape[1]):
            gradient[1 + k] += pull * design[j, k]
    return value, gradient
