"""Each model of bayes_mrdd once more, as plain PyMC to read and copy."""
