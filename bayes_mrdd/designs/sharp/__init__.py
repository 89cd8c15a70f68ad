"""Sharp regression discontinuity."""
