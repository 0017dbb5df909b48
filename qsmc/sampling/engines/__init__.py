"""An engine makes a model's jumps. `interface` says what the samplers ask of it."""
