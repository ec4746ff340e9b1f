"""Targets laid against a sample, as the columns of its constraint matrix."""
