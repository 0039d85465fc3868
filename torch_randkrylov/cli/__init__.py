"""The randkrylov command."""
