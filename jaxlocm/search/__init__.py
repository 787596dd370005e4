"""Searches within a turn and past it."""
