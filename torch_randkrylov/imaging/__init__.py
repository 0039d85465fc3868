"""The tasks: from a photograph, a scan or a file of either to a picture."""
