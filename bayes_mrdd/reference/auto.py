"""Litschwartz and Miratrix's (2021) rule for choosing among firc1, firc2 and meta."""

from collections.abc import Callable

import numpy as np


def choose_model(n_sites: int, n_rows: int, aic: Callable[[str], float]) -> tuple[str, str]:
    """The model's name and the reason. `aic` is called only if the rule gets that far."""
    rows_a_site = n_rows / n_sites
    if n_sites < 30:
        return "firc1", f"there are under 30 sites ({n_sites})"
    if rows_a_site < 25:
        return "firc1", f"there are under 25 rows a site ({rows_a_site:.1f})"
    pooled, varying = aic("firc1"), aic("firc2")
    if pooled < varying:
        return "firc1", f"its AIC ({pooled:.1f}) is below firc2's ({varying:.1f})"
    threshold = float(np.interp(n_sites, [50, 100, 150, 200], [170, 120, 120, 100]))
    enough = rows_a_site >= threshold
    return "meta" if enough else "firc2", (
        f"AIC favours slopes that vary by site ({varying:.1f} against {pooled:.1f}), and "
        f"{rows_a_site:.1f} rows a site {'reach' if enough else 'fall short of'} "
        f"the {threshold:.0f} that meta needs"
    )
