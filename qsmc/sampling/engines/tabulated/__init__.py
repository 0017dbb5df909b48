"""The fast engine for reaction models: each state's jumps are worked out once, then looked up."""
