"""Targets files."""
