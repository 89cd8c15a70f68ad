"""Litschwartz and Miratrix's (2021) rule for choosing among firc1, firc2 and meta."""

from collections.abc import Callable

import numpy as np


def choose_model(n_sites: int, n_rows: int, aic: Callable[[str], float]) -> tuple[str, str]:
    """The model's name and the reason."""
    pooled, varying, rows_a_site = aic("firc1"), aic("firc2"), n_rows / n_sites
    if pooled < varying:
        return "firc1", f"its AIC ({pooled:.1f}) is below firc2's ({varying:.1f})"
    threshold = float(np.interp(n_sites, [50, 100, 150, 200], [170, 120, 120, 100]))
    enough = rows_a_site >= threshold
    return "meta" if enough else "firc2", (
        f"AIC favours slopes that vary by site ({varying:.1f} against {pooled:.1f}), and "
        f"{rows_a_site:.1f} rows a site {'reach' if enough else 'fall short of'} "
        f"the {threshold:.0f} that meta needs"
    )
