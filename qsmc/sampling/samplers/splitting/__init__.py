"""Splitting: reinsertion with retrials on the way down, for very long lifetimes."""
