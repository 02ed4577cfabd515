"""The settings, and their readers."""
