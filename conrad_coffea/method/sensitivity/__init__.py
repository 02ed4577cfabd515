"""What the search would see of a signal, and what it excludes."""
