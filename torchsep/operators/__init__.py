"""Linear operators, which the solvers take in place of a matrix."""
