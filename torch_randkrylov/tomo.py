"""Tomography from Python: scans, sinograms and travel times."""

from .imaging.tomo.calls import Sinograms, correct, read_scan, reconstruct, travel_times
from .imaging.tomo.inputs import Scan

__all__ = ["Scan", "Sinograms", "correct", "read_scan", "reconstruct", "travel_times"]
