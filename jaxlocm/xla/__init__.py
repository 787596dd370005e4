"""What only helps a compiler. Nothing here knows of the game."""
