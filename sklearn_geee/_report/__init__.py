"""Tables and summaries of a result."""
