"""Array tools that know nothing of the game, and make it fast."""
