"""Everything that picks a move or a deck."""
