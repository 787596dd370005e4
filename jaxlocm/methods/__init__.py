"""Algorithms and parts of networks that the default agent does not use."""
