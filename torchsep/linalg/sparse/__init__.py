"""Least squares whose matrix is made of many small blocks."""
