"""Do the user's priors overrule the data?"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_mrdd.results.checks import Check, verdict
from bayes_mrdd.support.text import with_se

# In SDs of the posterior under the default priors.
_LARGEST_SHIFT = 2.0
# With less of that SD left, the prior says over three times as much of the effect as the data do.
_LEAST_SD = 0.5


def against_defaults(own: Mapping[str, np.ndarray], default: Mapping[str, np.ndarray]) -> Check:
    """Each has the draws of some scalars: under the user's priors, and under the defaults."""
    numbers = pd.DataFrame(
        [(x.mean(), x.std(), default[name].mean(), default[name].std()) for name, x in own.items()],
        pd.Index(list(own), name="quantity"),
        ["estimate", "se", "default_estimate", "default_se"],
    )
    shift = (numbers["estimate"] - numbers["default_estimate"]).abs() / numbers["default_se"]
    is_effect = numbers.index.str.match(r"(effect|ate)(\[|$)")
    narrowed = is_effect & (numbers["se"] < _LEAST_SD * numbers["default_se"])
    overruled = numbers.index[narrowed | (shift > _LARGEST_SHIFT)]

    name = overruled[0] if len(overruled) else shift.idxmax()
    estimate, se, *by_default = numbers.loc[name]
    both = f"{name} is {with_se(estimate, se)} with them, and {with_se(*by_default)} by default"
    message = f"Your priors change little. At most, {both}."
    if len(overruled):
        how = "overrule" if shift[name] > _LARGEST_SHIFT else "outweigh"
        message = (
            f"Your priors {how} the data: {both}. Check that they are in the outcome's units, "
            "and report both results."
        )
    return Check("priors", verdict(len(overruled) > 0), message, numbers)
