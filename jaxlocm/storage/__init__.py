"""Checkpoints, and what the formats of earlier releases meant."""
