"""A whole weighting as a file describes it: its schema, its stages, its outputs and its record."""
