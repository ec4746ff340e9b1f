"""Imputation (book 13)."""
