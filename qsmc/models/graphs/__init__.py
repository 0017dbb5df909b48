"""Processes in which each site of a lattice or a network has a state."""
