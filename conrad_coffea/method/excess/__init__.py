"""What is reported of an excess, and the checks."""
