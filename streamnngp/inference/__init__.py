"""From a model and observations to a posterior. Start with `problem`, and then `latent`."""
