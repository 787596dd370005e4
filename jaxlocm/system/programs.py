"""TEMP"""

from typing import Any


def load(recipe: object, devices: Any) -> Any:
    return None


def build(recipe: object, devices: Any, compile_it: Any) -> Any:
    return compile_it()
