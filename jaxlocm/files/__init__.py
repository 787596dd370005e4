"""Readers and writers of what users write: card tables, generator weights and draft values."""
