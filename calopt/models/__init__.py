"""Models fitted by weighted estimating equations."""
