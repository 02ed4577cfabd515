"""Binned Poisson models: that of a candidate excess, and ABCD with its workspaces and datacards."""
