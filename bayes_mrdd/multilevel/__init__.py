"""The regression behind sharp RD, trials and meta-analysis."""
