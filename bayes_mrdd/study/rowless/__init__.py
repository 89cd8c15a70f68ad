"""Studies from sums, in place of individuals' rows."""
