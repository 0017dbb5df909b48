"""The figures and numbers of Dickman and Vidigal's paper, redone. Run as `python -m paper`."""
