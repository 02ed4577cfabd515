"""What a run stores and later releases must open: the trained search and the result."""
