"""Options A, B and C of Raudenbush, Reardon and Nomi (2012)."""
