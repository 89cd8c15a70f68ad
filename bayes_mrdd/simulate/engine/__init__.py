"""Run replicates on Dask, and keep the finished ones."""
