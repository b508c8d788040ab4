"""Interpretation of a header and its readouts, so that the maths sees only clean arrays."""
