"""From a sample, its targets and the options to a program."""
