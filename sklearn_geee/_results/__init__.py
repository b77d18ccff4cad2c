"""A fitted model that needs no estimator: its predictions, tables, tests and summary."""
