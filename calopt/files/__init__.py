"""Reading and writing samples and targets."""
