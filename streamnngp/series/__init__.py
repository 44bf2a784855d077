"""Models that map each step of time on its own, so that a day's cost ignores the archive's length.

Start with `solving`. A step is the usual conjugate fit, either of the nearby steps' observations
under a space-time kernel, or of its own observations less their `background` of patterns.
"""
