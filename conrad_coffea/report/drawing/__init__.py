"""From panels to figures: what each consists of, and where it stands."""
