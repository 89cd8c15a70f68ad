"""One simulated data set of each design."""
