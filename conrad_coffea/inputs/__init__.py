"""Filesets, locations and file checks: from a user's files to samples."""
