"""Tables with one row an event, in files or in memory, to samples."""
