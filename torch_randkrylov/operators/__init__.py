"""Linear operators as modules with exact adjoints."""
