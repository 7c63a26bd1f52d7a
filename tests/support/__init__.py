"""Helpers and reference implementations."""
