"""The allocation program, and its solution in real and in whole numbers."""
