"""A batch of games against one opponent, kept on the host's side between calls."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxlocm.adapters.duel import Duel, glimpse, new_duels, step_duels
from jaxlocm.adapters.rendering import rendered
from jaxlocm.arrays.ops import take
from jaxlocm.arrays.switches import compiled_run
from jaxlocm.catalog.environments import make
from jaxlocm.catalog.players import as_contestant, load_player, rules_for
from jaxlocm.env.builders import default_builder_name
from jaxlocm.env.observation import flat_size
from jaxlocm.game.actions import NUM_ACTIONS
from jaxlocm.players.player import Player
from jaxlocm.players.tracing import fingerprinted
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.spelling import known_name

CHANCE_SECOND = {"first": 0.0, "second": 1.0, "random": 0.5}


class DuelBatch:
    """Making one does not start JAX, since Gymnasium makes one before it forks its workers."""

    def __init__(
        self,
        count: int,
        opponent: str | Path | Player = "greedy",
        rules: str | None = None,
        decks: str | Path | None = None,
        seat: str = "random",
        mean_deck_card: bool = False,
    ) -> None:
        self._chance_second = CHANCE_SECOND[known_name("seat", seat, CHANCE_SECOND)]
        self._count, self._mean_deck_card = count, mean_deck_card
        self._given, self._decks = as_contestant(opponent, "opponent"), decks
        version = rules_for([self._given], rules)
        self.env = make(f"locm-{version.version}", decks or default_builder_name(version))
        self.observation_size = flat_size(version, mean_deck_card)
        self.games: Duel | None = None

    @functools.cached_property
    def _opponent(self) -> Player:
        given, version = self._given, self.env.rules.version
        player = given if isinstance(given, Player) else load_player(given, version)
        player = player.with_decks(self.env.builder if self._decks else None)
        return jax.device_put(fingerprinted(player, self.env.rules))

    @compiled_run()
    def dealt(self, *chances: np.random.Generator) -> Duel:
        """From one generator for the batch, or from one for each game."""
        keys = [chance.integers(2**32, size=2, dtype=np.uint32) for chance in chances]
        key = keys[0] if len(keys) == 1 else np.stack(keys)
        return new_duels(self.env, self._count, self._opponent, key, self._chance_second)

    @compiled_run()
    def stepped(self, actions: Any) -> Duel:
        actions = np.asarray(actions)
        if actions.size != self._count or not np.issubdtype(actions.dtype, np.integer):
            raise JaxlocmError(f"expected {self._count} integer action(s), got {actions!r}")
        in_32_bits = actions.astype(np.int64).clip(-1, NUM_ACTIONS).astype(np.int32).ravel()
        return step_duels(self.env, self._opponent, self.games, in_32_bits)

    @compiled_run()
    def show(self, games: Duel) -> Any:
        """Keeps the games, and gives their `Glimpse` as NumPy arrays."""
        self.games = games
        self.seen: Any = jax.tree.map(np.array, glimpse(self.env, self._mean_deck_card, games))
        return self.seen

    @compiled_run()
    def rendered(self, number: int, render_mode: str | None) -> Any:
        assert self.games is not None
        state, seat = take((self.games.state, self.games.seat), number)
        return rendered(state, int(seat), render_mode)
