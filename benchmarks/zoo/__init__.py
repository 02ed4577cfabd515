"""Backgrounds, signals and faults on which the search is measured. Each stands for a kind, and none is tuned to."""
