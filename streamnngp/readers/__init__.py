"""Reads files of any supported format as batches of observations or of targets."""
