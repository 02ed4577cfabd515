"""Model-agnostic search in the tail of a distribution, after CONRAD (arXiv:2404.07258)."""
