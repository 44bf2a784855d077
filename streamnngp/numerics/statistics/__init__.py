"""Distributions, their forecasts, and scores."""
