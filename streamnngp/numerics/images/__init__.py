"""Stacks of images and their patterns, and the test for cloud."""
