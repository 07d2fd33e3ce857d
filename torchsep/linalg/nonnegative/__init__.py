"""Non-negative least squares, which both the sparse and the blind solvers use."""
