"""Reinsertion where states are few and absorptions frequent: jumps are looked up in a table."""
