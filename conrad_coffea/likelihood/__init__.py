"""The four regions: ABCD, its likelihood, workspaces and datacards."""
