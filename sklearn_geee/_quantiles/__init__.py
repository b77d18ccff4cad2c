"""Quantiles and centile charts from expectiles."""
