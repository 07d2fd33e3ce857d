"""Factorisations of a data matrix into spectra and their amounts."""
