"""Average predictions and effects: a fitted model on rows with some columns set to new values."""
