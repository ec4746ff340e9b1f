"""Statistics of the weights, and the estimates, intervals and tests that they give."""
