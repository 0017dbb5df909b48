"""Plots of results. `api.plot` is the way in; each other module draws one kind."""
