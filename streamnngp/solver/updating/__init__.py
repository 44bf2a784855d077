"""Brings a solved system up to date after a change, by solving again only near the change."""
