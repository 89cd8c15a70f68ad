"""The IV options of Raudenbush, Reardon and Nomi (2012), and tests of the first stage."""
