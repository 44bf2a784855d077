"""Conventions that cut across the formats of arrays."""
