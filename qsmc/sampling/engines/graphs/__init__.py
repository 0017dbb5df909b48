"""The engine for lattices and networks."""
