"""A data set's arrays, and its file."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlocm.env.observation import Observation
from jaxlocm.game.battle import Hero, Position
from jaxlocm.game.cards import Card, Creature, Flag, Packed
from jaxlocm.system.errors import JaxlocmError, as_path, located, require_format
from jaxlocm.system.files import replacing

FORMAT = 1
PARTS: dict[str, type[Packed]] = {"me": Hero, "enemy": Hero, "hand": Card, "board": Creature}
DECKS = "games.decks"
OF_DECISIONS = (
    *("observation", "legal_action_mask", "action", "logits", "value", "has_logits", "outcome"),
    *("game", "seat", "player", "turn", "undrawn"),
)


class Dataset(dict[str, np.ndarray]):
    """A dict of NumPy arrays, from `collect_dataset` or `load_dataset`.

    Each has a row for each decision, except `format`, `conditions`, and those whose names start
    with `games.`, which have one for each game. [Data sets](datasets.md#the-arrays) lists them.
    """

    @property
    def conditions(self) -> dict[str, Any]:
        """All that the games were played with: players, weights, decks, cards, rules and seed."""
        return json.loads(self["conditions"].tobytes())

    @conditions.setter
    def conditions(self, conditions: dict[str, Any]) -> None:
        self["conditions"] = np.array(bytearray(json.dumps(conditions, default=dict).encode()))

    def observations(self, rows: Any = slice(None)) -> Observation:
        """Those decisions as `env.observe` gives them, for `Agent.apply`. `rows` is any index."""
        parts = {name: self._packed(name, kind, rows) for name, kind in PARTS.items()}
        position = Position(**parts, turn=self["turn"][rows])
        deck = self._packed(DECKS, Card, (self["game"][rows], self["seat"][rows]))
        mask, undrawn = self["legal_action_mask"][rows], self["undrawn"][rows]
        return Observation(position, mask, deck, undrawn)

    def _packed(self, name: str, kind: type[Packed], rows: Any) -> Any:
        return kind.of(**{field: self[f"{name}.{field}"][rows] for field in _fields_of(kind)})

    def save(self, path: str | Path) -> None:
        """Writes an `.npz` file, which `numpy.load` reads too. It appears only when it is whole."""
        # NumPy's own `savez_compressed` has no quick level.
        with (
            replacing(npz_path(path)) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for name, array in self.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.save(entry, array, allow_pickle=False)

    def __repr__(self) -> str:
        games, decisions = len(self["games.winner"]), len(self["action"])
        return f"<Dataset of {decisions:,} decisions in {games:,} games>"


def load_dataset(path: str | Path) -> Dataset:
    """The whole of a file that `jaxlocm dataset` or `Dataset.save` wrote.

    Raises:
        JaxlocmError: for a file that is missing, damaged, no data set, or of a newer format.
    """
    path = as_path(path)
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays, located(str(path)):
            if "format" in arrays and "conditions" in arrays:
                require_format("data set", arrays["format"].tolist(), FORMAT)
            if missing := [name for name in array_names() if name not in arrays]:
                raise JaxlocmError(f"this is no whole data set: it lacks {missing[0]}")
            return Dataset(arrays)
    except JaxlocmError:
        raise
    except OSError as error:
        raise JaxlocmError(f"cannot read {path}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError) as error:
        raise JaxlocmError(f"{path} is damaged, or is no data set ({error})") from None


def npz_path(path: str | Path) -> Path:
    if (path := as_path(path)).suffix.lower() != ".npz":
        raise JaxlocmError(f"a data set's file must end in .npz, and {path} does not")
    return path


def array_names() -> list[str]:
    parts = PARTS | {DECKS: Card}
    fields = (f"{name}.{field}" for name, kind in parts.items() for field in _fields_of(kind))
    return ["format", "conditions", *OF_DECISIONS, *fields, "games.winner", "games.forfeited"]


def unpacked(name: str, records: Packed) -> Iterator[tuple[str, np.ndarray]]:
    """Each field in the smallest signed type that holds it. The file knows nothing of packing."""
    for field in _fields_of(type(records)):
        values, bits = getattr(records, field), records.bits.get(field)
        if bits is not None and not isinstance(bits, Flag):
            values = values.astype(np.min_scalar_type(-bits.highest))
        yield f"{name}.{field}", values


def _fields_of(kind: type[Packed]) -> list[str]:
    return [name for name in kind.field_names() if name != "instance"]
