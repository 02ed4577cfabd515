"""The flow and the trees, with NumPy arrays in and out."""
