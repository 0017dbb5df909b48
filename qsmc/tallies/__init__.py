"""What samplers add up: named arrays, sums and histograms, and their errors."""
