"""The constraint matrix: how it is stored, its three products, and its independent columns."""
