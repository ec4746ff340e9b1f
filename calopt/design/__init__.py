"""A sample, its weights and how it was drawn."""
