"""Algorithms and parts of networks that the default agent does not use.

The core imports nothing here. It names them, in `agent.py` and `nets/building.py`, and loads one
when a config asks for it.
"""
