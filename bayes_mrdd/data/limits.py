"""How large a study may be. Each limit is far above real studies, and is checked early."""

from bayes_mrdd.errors import DataError

MOST_SITES = 50_000
MOST_BLOCKS = 2_000_000
MOST_COLUMNS = 300
MOST_MEDIATORS = 10
MOST_CATEGORIES = 100
MOST_ITEMS = 300
# Sites times the square of the columns, which is the size of the cross-products.
MOST_PRODUCTS = 100_000_000
# Models take fourth powers of values and of their inverses, which must not overflow.
LARGEST_VALUE = 1e30

_ID = "If it identifies people, give the column of their school, clinic or district instead."


def check_site_count(column: object, n: int, kind: str = "sites") -> None:
    most = MOST_BLOCKS if kind == "blocks" else MOST_SITES
    if n > most:
        raise DataError(
            f"Column {column!r} has {n:,} different values, and the most is {most:,} {kind}. {_ID}"
        )


def check_not_an_id(column: object, n_sites: int, n_rows: int) -> None:
    if n_sites > max(0.8 * n_rows, 2):
        raise DataError(
            f"Column {column!r} has {n_sites:,} different values in {n_rows:,} rows, so it looks "
            f"like an ID and not a site. {_ID}"
        )


def check_width(n_columns: int, n_sites: int = 1) -> None:
    if n_columns > MOST_COLUMNS:
        raise DataError(
            f"The covariates and moderators make {n_columns:,} columns, with one for each "
            f"category, and the most is {MOST_COLUMNS}. Use fewer, or combine them in an index."
        )
    if n_sites * n_columns**2 > MOST_PRODUCTS:
        most = int((MOST_PRODUCTS / n_sites) ** 0.5)
        raise DataError(
            f"The covariates and moderators make {n_columns:,} columns, and with {n_sites:,} "
            f"sites the most is {most}. Use fewer, or combine them in an index."
        )
