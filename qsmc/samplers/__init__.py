"""The methods of sampling. Each owns a schedule and tallies, and an engine makes its jumps."""
