"""Comparing methods: on one sample, and over repeated samples."""
