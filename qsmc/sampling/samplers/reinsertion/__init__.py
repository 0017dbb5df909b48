"""Reinsertion: a walker that is absorbed restarts from a state in its own past."""
