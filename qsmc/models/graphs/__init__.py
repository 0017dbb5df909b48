"""The contact process and SIS epidemics on lattices and networks."""
