"""How often the error bars hold, with default settings, over many seeds."""
