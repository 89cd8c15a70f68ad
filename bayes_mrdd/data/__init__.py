"""Read files, check columns and reduce rows to per-site cross-products."""
