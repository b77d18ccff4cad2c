"""Fit, predict and score on a Dask DataFrame."""
