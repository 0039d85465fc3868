"""``solve``: from keywords to a plan, through an engine, to a result."""
