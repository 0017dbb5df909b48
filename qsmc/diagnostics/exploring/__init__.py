"""Short test runs that look beyond the states that a run saw."""
