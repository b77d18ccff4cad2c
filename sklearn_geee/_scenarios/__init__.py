"""A fitted model on rows whose columns are set to other values."""
