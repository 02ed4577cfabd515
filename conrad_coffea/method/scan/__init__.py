"""The candidates, their priors and likelihoods, and the trials factor."""
