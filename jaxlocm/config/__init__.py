"""The typed config, from presets, files and checkpoints. Loads without JAX."""
