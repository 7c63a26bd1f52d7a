"""Guessing a first study for a data file."""
