"""The conditional normalizing flow."""
