"""Gillespie's direct method, on several copies of a process at once."""
