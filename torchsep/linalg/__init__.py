"""Least squares, flat linear maps, whitening and guarded factorisations."""
