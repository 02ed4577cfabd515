"""Plots, tables and HTML. Draws results and computes none."""
