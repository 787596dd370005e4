"""Encoders, and the heads that turn their embeddings into moves, values and decks."""
