"""One calibration, from the call to its step and its result."""
