"""Flows, classifiers, folds and their storage. NumPy arrays in and out."""
