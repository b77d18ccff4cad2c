"""The working correlations. The solver reaches them through `operations`."""
