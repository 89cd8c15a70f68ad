"""Errors, text, progress, safe writing and compiling."""
