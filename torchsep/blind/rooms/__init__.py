"""Separation of sound that was mixed in a room, bin by bin."""
