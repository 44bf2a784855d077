"""Exact Bayesian spatial inference for data larger than memory."""
