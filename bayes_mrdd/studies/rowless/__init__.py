"""Studies from sums alone: of data beyond memory, or of data that may not be shared."""
