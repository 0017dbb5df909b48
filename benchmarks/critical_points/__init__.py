"""How often the errors of thresholds and exponents cover known values."""
