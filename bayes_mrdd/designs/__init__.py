"""A folder for each design. None imports another."""
