"""The one error of its own that `exact` raises. Bad input is a `ValueError`."""


class SolverError(RuntimeError):
    """A method did not converge, or would need more memory or work than it may use."""
