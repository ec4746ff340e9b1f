"""The door: what users pass becomes arrays here, by name and as copies. Results leave as tables."""
