"""The backends that solve a calibration program."""
