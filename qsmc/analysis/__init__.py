"""From tallies to estimates, warnings, comparisons, fits and plots."""
