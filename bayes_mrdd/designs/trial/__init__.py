"""Trials that are randomised within sites."""
