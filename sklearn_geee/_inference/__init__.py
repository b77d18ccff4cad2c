"""Intervals, tests and contrasts, computed from a result."""
