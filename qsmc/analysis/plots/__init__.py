"""Plots of results. `api.plot` and `picture.picture` are the ways in."""
