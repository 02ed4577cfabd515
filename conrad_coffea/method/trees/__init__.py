"""The boosted trees."""
