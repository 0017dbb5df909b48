"""Parts that samplers and engines share: random numbers, histograms, errors and checks."""
