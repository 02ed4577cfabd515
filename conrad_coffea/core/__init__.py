"""Arrays, archives, names and errors: what every layer uses."""
