"""The binned Poisson model: its fit, significances and limits, and its export as a workspace or a datacard."""
