"""One way from a fileset to samples: locate, check, read in chunks, normalise, collect."""
