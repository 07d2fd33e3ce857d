"""Recovery of images from linear measurements."""
