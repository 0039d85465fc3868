"""Layers for training loops."""
