"""What the user wrote: datasets, their files and their metadata."""
