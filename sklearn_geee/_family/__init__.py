"""Links and families: how the expectile follows from the predictors, and its variance from it."""
