"""From a model to the arrays that `exact` solves, and back to a result."""
