"""Statistics that describe a population, by domain."""
