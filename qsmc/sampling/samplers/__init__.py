"""A folder to each method. `interface` says what it supplies, and `settings.METHODS` lists it."""
