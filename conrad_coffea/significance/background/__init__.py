"""The control and the simulation as a prediction, and its nuisance parameters."""
