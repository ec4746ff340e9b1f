"""Targets, and the steps that reweight a design to meet them."""
