"""The shapes that an excess may have, their priors, and the search among them."""
