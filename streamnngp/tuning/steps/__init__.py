"""Tuning for data with times: whether patterns help, and how far in time a step must look."""
