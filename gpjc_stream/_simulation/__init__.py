"""Simulated field-modulated scans with a known truth."""

from gpjc_stream._simulation.protocol import Protocol
from gpjc_stream._simulation.scan import SimulatedScan, simulate

__all__ = ["Protocol", "SimulatedScan", "simulate"]
