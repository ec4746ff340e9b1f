"""The steps behind a design, and the variance that goes back through them."""
