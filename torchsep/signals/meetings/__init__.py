"""The stages of `enhance`: survey, dereverberate, count, separate, and mask."""
