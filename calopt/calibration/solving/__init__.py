"""From a program to weights that pass the check, or to the reason why there are none."""
