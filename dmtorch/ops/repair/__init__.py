"""Finds the motions that the matches missed, and gives them to the pixels that they explain."""
