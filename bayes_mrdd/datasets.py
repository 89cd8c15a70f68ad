"""Real data for the examples, from the `causaldata` package."""

import pandas as pd


def house() -> pd.DataFrame:
    """Elections to the US House of Representatives, from Lee, Moretti and Butler (2004).

    A Democrat wins when `demvoteshare` is above 0.5. `score` is the winner's ADA voting score;
    higher is more liberal. The source lists most elections twice, and they are averaged here.
    Districts recur over the years, which the models ignore, so intervals may be too narrow.

    Returns
    -------
    pandas.DataFrame
        One row a `state`, `district` and `year`, with `demvoteshare` and `score`.
    """
    try:
        from causaldata import close_elections_lmb
    except ImportError:
        raise ImportError(
            "The example data come from the causaldata package. "
            "Install it with: pip install causaldata"
        ) from None
    elections = close_elections_lmb.load_pandas().data
    elections = elections.astype({"demvoteshare": float, "score": float})
    elections["state"] = elections["state"].astype(str).str.replace(r"^\d+:\s*", "", regex=True)
    by_election = elections.groupby(["state", "district", "year"], as_index=False)
    return by_election[["demvoteshare", "score"]].mean()
