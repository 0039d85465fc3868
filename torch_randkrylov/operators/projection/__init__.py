"""The products behind ``Projector``."""
