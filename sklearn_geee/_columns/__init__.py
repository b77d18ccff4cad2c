"""Reading a table's columns as numbers, labels or times, with messages that locate bad values."""
