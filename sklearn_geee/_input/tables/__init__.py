"""Any table or vector as pandas or NumPy, and its columns as numbers or labels."""
