"""Turn the user's table and arguments into training data, or into rows for a fitted model."""
