"""Locations in tiles: their order, the search among them, and values near any point."""
