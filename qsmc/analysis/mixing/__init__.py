"""Diagnostics that read the model's rates as well as the run, for what the run could not show."""
