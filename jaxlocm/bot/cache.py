"""A bot's compiled programs, kept on disk so that it starts without tracing or compiling."""

import contextlib
import hashlib
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled

import jaxlocm
from jaxlocm.game.rules import Rules
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import cache_folder, replacing
from jaxlocm.system.machine import cpu_detail
from jaxlocm.train.locations import checkpoint_named, manifest_text

Task = Literal["deck", "turn"]


class Programs:
    """One player's programs. Its weights are compiled in, so a warm start opens no checkpoint."""

    def __init__(self, player: str, decks: str | None, warn: Callable[[str], object]) -> None:
        self._player, self._decks, self._warn = player, decks, warn
        self._folder = cache_folder("bots")
        self._loaded: dict[tuple[Rules, Task], Compiled] = {}
        self._identity = [_player_identity(player), decks, _build_identity()]

    def get(self, rules: Rules, task: Task) -> Compiled:
        if (rules, task) not in self._loaded and not self._load(rules, task):
            self._warn(
                f"compiling for LOCM {rules.version}, which is too slow for a timed game; "
                "`jaxlocm bot PLAYER --prepare` does it beforehand"
            )
            self.prepare(rules)
        return self._loaded[rules, task]

    def prepare(self, rules: Rules) -> None:
        from jaxlocm.bot.programs import deck_program, turn_program
        from jaxlocm.roster import load_player

        player = load_player(self._player, rules.version, self._decks)
        makers: dict[Task, Any] = {"deck": deck_program, "turn": turn_program}
        for task, make in makers.items():
            if self._load(rules, task):
                continue
            function, arguments = make(rules, player)
            compiled = self._loaded[rules, task] = jax.jit(function).lower(*arguments).compile()
            if path := self._path(rules, task):
                with contextlib.suppress(JaxlocmError), replacing(path) as file:
                    pickle.dump(serialize_executable.serialize(compiled), file)

    def is_stored(self, rules: Rules) -> bool:
        return all((path := self._path(rules, task)) and path.exists() for task in ("deck", "turn"))

    def _load(self, rules: Rules, task: Task) -> bool:
        if (path := self._path(rules, task)) is None:
            return False
        try:
            # The folder is the user's own, and holds only what `prepare` wrote.
            stored = pickle.loads(path.read_bytes())
            device = jax.local_devices()[:1]
            self._loaded[rules, task] = serialize_executable.deserialize_and_load(
                *stored, execution_devices=device
            )
        except Exception:  # missing or damaged in any way, it is simply compiled again
            return False
        return True

    def _path(self, rules: Rules, task: Task) -> Path | None:
        digest = hashlib.sha256(repr(self._identity).encode()).hexdigest()[:24]
        return self._folder and self._folder / f"{digest}-{rules.version}-{task}"


def _player_identity(player: str) -> str:
    checkpoint = checkpoint_named(player)
    return player if checkpoint is None else manifest_text(checkpoint).decode(errors="replace")


def _build_identity() -> list[object]:
    """All else that machine code depends on: our source, the compiler and the processor."""
    sources = sorted(Path(jaxlocm.__file__).parent.rglob("*.py"))
    source_digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    processor = platform.machine(), cpu_detail("flags") or cpu_detail("Features")
    return [source_digest, sys.version, jax.__version__, jaxlib.__version__, processor]
