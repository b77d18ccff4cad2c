"""From the user's table and arguments to training data, or to rows for a fitted model."""
