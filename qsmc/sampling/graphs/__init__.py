"""The engines that run the two samplers on lattices and networks."""
