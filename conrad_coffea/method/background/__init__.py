"""The background model, its nuisance parameters and their fit to all events."""
