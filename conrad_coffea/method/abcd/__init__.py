"""The paper's ABCD: four regions, the correction κ, and the likelihood of a working point."""
