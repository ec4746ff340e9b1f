"""Which units to sample."""
