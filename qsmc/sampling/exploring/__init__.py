"""Short test runs from scattered starts, which look for modes that a run has missed."""
