"""From a root of the estimating equation to covariances, intervals and tests."""
