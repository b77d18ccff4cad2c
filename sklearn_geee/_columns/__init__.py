"""Reading one table or column as numbers, labels or times, and saying what is wrong with it."""
