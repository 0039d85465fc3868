"""Random sketches as modules."""
