"""Fits of many small terms, whose Jacobian is sparse."""
