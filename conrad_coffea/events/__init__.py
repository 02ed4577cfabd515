"""ROOT trees to columns: Delphes, NanoAOD, deletion, features and selection."""
