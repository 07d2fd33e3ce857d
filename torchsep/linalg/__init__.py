"""Least squares, operators, whitening and guarded factorisations."""
