"""Which values are fit to use."""
