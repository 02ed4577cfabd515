"""ML stages, processors and histograms."""
