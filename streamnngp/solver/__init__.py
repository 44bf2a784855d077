"""The latent model's linear system, built and solved tile by tile."""
