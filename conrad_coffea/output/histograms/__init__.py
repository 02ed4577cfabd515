"""The histograms that a run fills, and their files."""
