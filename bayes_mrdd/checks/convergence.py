"""Did MH-RM find the maximum?"""

import pandas as pd

from bayes_mrdd.checks.table import Check
from bayes_mrdd.reference.mhrm import Convergence


def mhrm_check(run: Convergence) -> Check:
    numbers = pd.DataFrame([run])
    ending = (
        f"after {run.imputations:,} imputations, with a Monte Carlo error of at most "
        f"{run.monte_carlo_error:.2f} standard errors"
    )
    if not run.identified:
        message = (
            "The observed information is singular, so there are no standard errors: the data do "
            "not determine every parameter, or the run was too short to tell."
        )
        return Check("convergence", "warn", message, numbers)
    if not run.converged:
        message = f"MH-RM had not converged {ending}. Raise max_cycles=."
        return Check("convergence", "warn", message, numbers)
    return Check("convergence", "pass", f"MH-RM converged {ending}.", numbers)
