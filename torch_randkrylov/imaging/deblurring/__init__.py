"""Sharpening photographs and microscope stacks."""
