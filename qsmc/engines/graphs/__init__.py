"""The engine of lattices and networks."""
