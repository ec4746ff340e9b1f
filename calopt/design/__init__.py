"""Designs, the steps that reweight them, and estimates with their variances."""
