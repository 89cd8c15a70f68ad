"""A bivariate meta-analysis of two outcomes' site estimates, whose sampling errors correlate.

    estimates_j ~ N(effect, T + D_j E D_j)

T is the covariance of the true effects, and D_j has site j's relative standard errors. E is the
errors' covariance. The residuals' cross-products give it a Wishart likelihood, so that its
uncertainty counts where sites have few clusters.
"""

from dataclasses import dataclass

import numpy as np

from bayes_mrdd.sampling.form import Form
from bayes_mrdd.sampling.priors import Prior, location, noise, spread
from bayes_mrdd.storage.records import saved
from bayes_mrdd.support.compiling import compiled, inner

_UNIFORM = Prior("LKJ", {"eta": 1.0})


@saved("paired_estimates")
@dataclass(frozen=True)
class PairedEstimates:
    """`estimates` and `se` are (sites, 2). `errors` estimates E, on `df` degrees of freedom."""

    estimates: np.ndarray
    se: np.ndarray
    errors: np.ndarray
    df: float

    @property
    def error_correlation(self) -> float:
        return float(self.errors[0, 1] / np.sqrt(self.errors[0, 0] * self.errors[1, 1]))

    def form(self) -> Form:
        """In units of each outcome's spread of estimates, which scales the priors."""
        error_sd = np.sqrt(np.diag(self.errors))
        unit = np.maximum(self.estimates.std(axis=0), error_sd * np.median(self.se, axis=0))
        form, pair = Form(outcome=range(2)), ("outcome",)
        form.add("effect", location(1.0), unit=0.3, dims=pair)
        form.add("effect_sd", spread(1.0), unit=0.5, dims=pair)
        form.add_correlation("correlation", _UNIFORM)
        form.add("error_sd", noise(1.0), unit=1.0, dims=pair)
        form.add_correlation("error_correlation", _UNIFORM)
        form.set_likelihood(
            log_likelihood,
            estimates=(self.estimates - self.estimates.mean(axis=0)) / unit,
            se=self.se * error_sd / unit,
            residuals=[self.error_correlation, self.df],
        )
        return form


@inner
def _normal(
    covariance: tuple[float, float, float], products: tuple[float, float, float]
) -> tuple[float, float, float, float]:
    """The log density, from the entries 11, 12 and 22 of each; and its gradient in the first's."""
    (a, b, c), (xx, xy, yy) = covariance, products
    det = a * c - b * b
    squares = (c * xx - 2 * b * xy + a * yy) / det
    d_a, d_c = (c * (squares - 1) - yy) / (2 * det), (a * (squares - 1) - xx) / (2 * det)
    return -(np.log(det) + squares) / 2, d_a, (xy - b * (squares - 1)) / det, d_c


@inner
def _entries(parameters: np.ndarray, at: int) -> tuple[float, float, float]:
    """From two SDs and their correlation."""
    first, second = parameters[at], parameters[at + 1]
    return first * first, first * second * parameters[at + 2], second * second


@inner
def _pull_back(
    parameters: np.ndarray, at: int, d_a: float, d_b: float, d_c: float, gradient: np.ndarray
) -> None:
    first, second, correlation = parameters[at], parameters[at + 1], parameters[at + 2]
    gradient[at] += 2 * first * d_a + second * correlation * d_b
    gradient[at + 1] += 2 * second * d_c + first * correlation * d_b
    gradient[at + 2] += first * second * d_b


@compiled
def log_likelihood(
    parameters: np.ndarray, estimates: np.ndarray, se: np.ndarray, residuals: np.ndarray
) -> tuple[float, np.ndarray]:
    """`residuals` are their correlation and df. Their variances are 1, as `se` includes them."""
    effects, errors, gradient = _entries(parameters, 2), _entries(parameters, 5), np.zeros(8)
    df, (value, d_a, d_b, d_c) = residuals[1], _normal(errors, (1.0, residuals[0], 1.0))
    total = df * value
    _pull_back(parameters, 5, df * d_a, df * d_b, df * d_c, gradient)
    for j in range(len(estimates)):
        x, y = estimates[j, 0] - parameters[0], estimates[j, 1] - parameters[1]
        ss, st, tt = se[j, 0] * se[j, 0], se[j, 0] * se[j, 1], se[j, 1] * se[j, 1]
        a, b, c = (
            effects[0] + ss * errors[0],
            effects[1] + st * errors[1],
            effects[2] + tt * errors[2],
        )
        value, d_a, d_b, d_c = _normal((a, b, c), (x * x, x * y, y * y))
        total += value
        gradient[0] += (c * x - b * y) / (a * c - b * b)
        gradient[1] += (a * y - b * x) / (a * c - b * b)
        _pull_back(parameters, 2, d_a, d_b, d_c, gradient)
        _pull_back(parameters, 5, ss * d_a, st * d_b, tt * d_c, gradient)
    return total, gradient
