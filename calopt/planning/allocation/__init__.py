"""How many units to sample, and in which strata."""
