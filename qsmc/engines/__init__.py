"""The code that makes a model's jumps."""
