"""Cartesian MRI, and the receiver coils that non-Cartesian MRI has too."""
