"""Fuzzy RD, and trials with noncompliance."""
