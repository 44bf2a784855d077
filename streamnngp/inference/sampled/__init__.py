"""The models whose phi, sigma2 and tau2 are sampled by Markov chains."""
