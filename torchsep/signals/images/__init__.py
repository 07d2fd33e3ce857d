"""The stages of `restore`."""
