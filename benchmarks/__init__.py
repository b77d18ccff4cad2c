"""Simulations and timings. Run each from the project's folder: python -m benchmarks.<name>."""
