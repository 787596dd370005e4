"""A network with its weights: building, applying, saving and loading it, and its players."""
