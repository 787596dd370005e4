"""TEMP."""

from jaxlocm.env.board import FELT, FILLS, GOLD, HEIGHT, INK, PALE, WIDTH, as_svg

__all__ = ["FELT", "FILLS", "GOLD", "HEIGHT", "INK", "PALE", "WIDTH", "as_svg"]
