"""Simulated field-modulated scans with a known truth."""
