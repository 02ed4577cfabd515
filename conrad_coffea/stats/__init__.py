"""ABCD, significances, limits and workspaces. Counts in, typed results out."""
