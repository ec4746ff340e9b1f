"""Planning a sample: allocation, sample size, strata, probabilities and selection."""
