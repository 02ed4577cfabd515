"""Functions that draw one panel on any axes."""
