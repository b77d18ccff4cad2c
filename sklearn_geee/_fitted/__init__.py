"""A fitted model, which stands on its reader and its result and needs no estimator."""
