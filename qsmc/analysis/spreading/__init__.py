"""Spreading from a seed: local slopes, the critical rate, and the exponents δ, θ and z."""
