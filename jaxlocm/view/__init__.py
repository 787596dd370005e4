"""A board as text and as SVG, and plots from plain numbers."""
