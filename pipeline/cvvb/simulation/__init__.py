"""Data from a model: which values (`truth`), which trials (`layout`), and the file (`export`)."""
