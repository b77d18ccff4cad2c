"""From the user's tables to arrays. No other layer knows about frames, labels or dates."""
