"""The statistical models, built from the engine's steps."""
