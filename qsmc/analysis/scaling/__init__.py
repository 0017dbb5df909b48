"""Finite-size scaling of a sweep over a size and a rate."""
