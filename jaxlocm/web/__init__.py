"""The pages for watching and for playing."""
