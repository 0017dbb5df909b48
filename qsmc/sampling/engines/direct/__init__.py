"""The engine that computes the rates at each event: Gillespie's direct method, in lanes."""
