"""The pages for watching and playing."""
