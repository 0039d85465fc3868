"""Krylov processes: the paper's two algorithms, their bases and the small factors."""
