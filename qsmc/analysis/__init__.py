"""Comparisons, fits and plots of results."""
