"""Separating whole signals: a sparsifying transform, a solver, and back."""
