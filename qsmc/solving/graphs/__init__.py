"""The exact solver of lattices and networks."""
