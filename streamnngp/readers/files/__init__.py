"""Finds a file's bytes and its format."""
