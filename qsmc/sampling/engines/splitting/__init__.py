"""Walkers that split into retrials on their way towards absorption."""
