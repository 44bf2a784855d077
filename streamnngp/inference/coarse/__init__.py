"""The layers that have few unknowns: what lasts, at some knots, and the errors of the passes.

A sum of fields with different metrics is far from Markov. One NNGP over the sum would give means
over time a fraction of their true sd, and incomplete Cholesky over both fields does not converge.
So these layers are eliminated first, and the solver sees only the field that they leave.

Start with `posterior`.
"""
