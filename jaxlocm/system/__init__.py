"""Errors, files, caches and devices: what the rest needs from the machine."""
