"""Finding the root of the estimating equation, from sums over blocks alone."""
