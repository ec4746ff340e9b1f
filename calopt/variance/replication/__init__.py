"""Variance from replicates: their factors, the set of each sample, and their replay."""
