"""The files in which users write cards, decks and draft values."""
