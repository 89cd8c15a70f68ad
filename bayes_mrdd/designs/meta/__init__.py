"""Estimates that were made elsewhere, one a site."""
