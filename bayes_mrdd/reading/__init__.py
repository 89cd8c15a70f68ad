"""Turn a file or a frame into a table of cells."""
