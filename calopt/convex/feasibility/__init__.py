"""Whether any weights meet the targets, whatever the entropy."""
