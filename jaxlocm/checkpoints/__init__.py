"""Checkpoints: where they lie, what they say of themselves, and their arrays. Loads without JAX."""
