"""The rules of LOCM and nothing else. Every function is pure and describes one game."""
