"""Shapes that are learned from the tail, without knowing which events are data (method.md, "Learned shapes")."""
