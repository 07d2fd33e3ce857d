"""Users' files and saved weights."""
