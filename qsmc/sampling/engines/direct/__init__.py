"""The engine that computes every rate afresh at each event: Gillespie's direct method."""
