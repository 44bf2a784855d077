"""A model and its parts: the mean, the layers and the likelihood. Start with `model`."""
