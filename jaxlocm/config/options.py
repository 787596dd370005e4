"""The `[options]` table: settings that mean nothing to us, for a user's own code to read."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic_core import core_schema

from jaxlocm.system.errors import JaxlocmError

READ: set[str] = set()  # the options that any code in this process has asked for


class MissingOption(JaxlocmError, KeyError):
    __str__ = JaxlocmError.__str__  # a KeyError would put its message in quotes


class Options(Mapping[str, Any]):
    """Frozen and hashable, as a config is. So a list becomes a tuple."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        values = values._values if isinstance(values, Options) else {} if values is None else values
        if not isinstance(values, Mapping) or not all(isinstance(k, str) and k for k in values):
            raise JaxlocmError("this must be a table of names and values, as in { strength = 4.0 }")
        self._values: dict[str, Any] = {key: _frozen(key, values[key]) for key in sorted(values)}

    def __getitem__(self, key: str) -> Any:
        READ.add(key)
        if key not in self._values:
            known = f"the config has only {', '.join(self)}" if self else "the config has none"
            raise MissingOption(f"the option {key!r} is not set ({known}); add it to [options]")
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return self._values == (other._values if isinstance(other, Options) else other)

    def __hash__(self) -> int:
        return hash(tuple(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)

    def plain(self) -> dict[str, Any]:
        """As a dict, for our own bookkeeping, which does not count as reading an option."""
        return dict(self._values)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_before_validator_function(
            cls,
            core_schema.any_schema(),
            serialization=core_schema.plain_serializer_function_ser_schema(cls.plain),
        )


def _frozen(key: str, value: Any) -> Any:
    """Only what TOML and JSON can both store."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return tuple(_frozen(key, each) for each in value)
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise JaxlocmError(f"{key} must be a finite number, true, false, text or a list of those")
