"""Models that map each step of time on its own, so that a day's cost ignores the archive's length.

Start with `solving`. A step is the usual conjugate fit of its own and its nearby steps'
observations, under a space-time kernel. With patterns, its `background` is first taken from all.
"""
