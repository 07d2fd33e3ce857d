"""Blind separation of as many sources as channels, and mixing estimation for more."""
