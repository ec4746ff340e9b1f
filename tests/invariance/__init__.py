"""Every public call, with random combinations of its options, through the same invariances."""
