"""Fitting, predicting and scoring on a Dask DataFrame."""
