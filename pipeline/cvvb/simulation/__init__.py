"""Data from a model: its values, the trials to simulate, and the file."""
