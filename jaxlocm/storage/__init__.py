"""Checkpoints, and the formats of all that earlier releases stored."""
