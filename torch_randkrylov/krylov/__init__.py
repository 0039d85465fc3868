"""Krylov processes: bases, their orthogonalization and the small factors."""
