"""The calibration, compression and reconstruction stages of a chain."""
