"""The global significance: its test, and the checks that stand beside it."""
