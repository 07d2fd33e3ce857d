"""Fits of one residual function, whose Jacobian is a dense matrix."""
