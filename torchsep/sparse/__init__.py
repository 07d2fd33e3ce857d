"""Sparse recovery: find a sparse `s` with `x = A s + noise`."""
