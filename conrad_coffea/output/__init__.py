"""The output folder, and what is written there."""
