"""Splitting: reinsertion with retrials on the way down, for lifetimes that no run could wait for."""
