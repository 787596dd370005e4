"""Environments and players by name."""
