"""A bot's compiled programs, kept on disk so that it starts without tracing or compiling."""

from collections.abc import Callable
from threading import Thread
from typing import Literal, get_args

import jax
from jax.stages import Compiled

from jaxlocm.checkpoints.locations import manifest_text
from jaxlocm.checkpoints.manifest import read_manifest
from jaxlocm.config.names import checkpoint_named, without_search
from jaxlocm.game.rules import Rules, is_values_file
from jaxlocm.system import programs
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import read_text
from jaxlocm.system.spelling import as_path

Task = Literal["deck", "turn"]


class Programs:
    """One player's programs. Its weights are compiled in, so a warm start opens no checkpoint."""

    def __init__(self, player: str, decks: str | None, warn: Callable[[str], object]) -> None:
        self._player, self._decks, self._warn = player, decks, warn
        self._loaded: dict[tuple[Rules, Task], Compiled] = {}
        self._loaders: dict[tuple[Rules, Task], Thread] = {}
        self._device = jax.local_devices()[:1]
        checkpoint, (name, search) = checkpoint_named(player), without_search(player)
        self._checkpoint = checkpoint
        builder = read_text(as_path(decks)) if decks and is_values_file(decks) else decks
        self._recipe = manifest_text(checkpoint) if checkpoint else name, search, builder

    def get(self, rules: Rules, task: Task) -> Compiled:
        if loader := self._loaders.get((rules, task)):
            loader.join()
        if (rules, task) not in self._loaded and not self._load(rules, task):
            self._warn(
                f"compiling for LOCM {rules.version}, which is too slow for a timed game; "
                "`jaxlocm bot PLAYER --prepare` does it beforehand"
            )
            self.prepare(rules)
        return self._loaded[rules, task]

    def load_ahead(self, rules: Rules, task: Task, patience: float) -> None:
        """Loads a program on another thread, and waits for it no more than so many seconds."""
        if (rules, task) in self._loaded:
            return
        if (rules, task) not in self._loaders:
            self._loaders[rules, task] = Thread(target=self._load, args=(rules, task))
            self._loaders[rules, task].start()
        self._loaders[rules, task].join(patience)

    def prepare(self, rules: Rules) -> bool:
        """Compiles what is missing, and says whether the next process will find it all."""
        # A plug-in may also read files of its own, of which we cannot know.
        has_plug_in = self._has_plug_in()
        if not has_plug_in and all(self._load(rules, task) for task in get_args(Task)):
            return True
        from jaxlocm.bot.programs import deck_program, turn_program
        from jaxlocm.catalog.players import load_player

        player = load_player(self._player, rules.version, self._decks)
        for task, make in zip(get_args(Task), (deck_program, turn_program), strict=True):
            function, arguments = make(rules, player)
            lowered, recipe = jax.jit(function).lower(*arguments), (self._recipe, rules, task)
            self._loaded[rules, task] = programs.build(
                recipe, self._device, lowered.compile, has_plug_in
            )
        return all(self._load(rules, task) for task in get_args(Task))

    def require_no_past(self, rules: Rules) -> None:
        """For a turn in the middle of a game that the bot has not followed."""
        if not self._checkpoint:
            return
        config = (manifest := read_manifest(self._checkpoint)).config
        has_own_carry = manifest.network is not None and self.get(rules, "turn").out_info[1]
        if has_own_carry or config.get("history") or config.get("memory", "none") != "none":
            raise JaxlocmError(
                f"{self._player} remembers its game, and this turn does not follow from the last; "
                "send it every turn, from the building of the decks on"
            )

    def _has_plug_in(self) -> bool:
        from jaxlocm.agent.algorithms import ALGORITHMS
        from jaxlocm.agent.encoders import ENCODERS
        from jaxlocm.config.stored import config_of

        config = self._checkpoint and config_of(self._checkpoint)
        return config is not None and any(
            getattr(config, registry.kind) not in registry.built_in
            for registry in (ENCODERS, ALGORITHMS)
        )

    def _load(self, rules: Rules, task: Task) -> bool:
        if program := programs.load((self._recipe, rules, task), self._device):
            self._loaded[rules, task] = program
        return program is not None
