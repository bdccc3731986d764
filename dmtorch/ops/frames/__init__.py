"""Operators that fit two frames to each other."""
