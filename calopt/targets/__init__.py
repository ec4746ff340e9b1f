"""What the weights must add up to, and the columns of a sample that it names."""
