"""LOCM as a `pgx.Env`, for pgx's wrappers and training scripts."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxlocm.env.environment import State, seen_from
from jaxlocm.env.names import make
from jaxlocm.env.observation import flat_size
from jaxlocm.game.arrays import split, uniform
from jaxlocm.game.rules import rules_named
from jaxlocm.system.errors import as_path, needs_extra
from jaxlocm.system.files import write_text
from jaxlocm.xla.guards import require_one_key, usual_settings

with needs_extra("pgx"):
    import pgx


@struct.dataclass
class PgxState(pgx.State):
    """pgx's fields, and the game behind them, which holds hidden cards."""

    current_player: Array
    observation: Array
    rewards: Array
    terminated: Array
    truncated: Array
    legal_action_mask: Array
    _step_count: Array
    _game: State
    _first_player: Array  # the id of the player in the first seat
    _id: str = struct.field(pytree_node=False)

    @property
    def env_id(self) -> Any:
        return self._id

    def to_svg(self, *, color_theme: Any = None, scale: Any = None) -> str:
        """The board as the player to move sees it; of a batch, the first game's."""
        first = (0,) * jnp.ndim(self.terminated)
        return jax.tree.map(lambda leaf: leaf[first], self._game)._repr_svg_()

    def save_svg(self, filename: str | Path, *, color_theme: Any = None, scale: Any = None) -> None:
        write_text(as_path(filename), self.to_svg())


class PgxEnv(pgx.Env):
    """Without `decks` the players build their own first, and observations end with the offer.

    As in pgx's games, `init` draws the player who starts. Unlike in most of them, a turn is many
    steps, so the player to move often stays the same. Other options are those of `jaxlocm.make`.
    """

    def __init__(
        self, rules: str = "1.5", decks: Any = None, mean_deck_card: bool = False, **options: Any
    ) -> None:
        super().__init__()
        self._env = make(f"locm-{rules_named(rules).version}", decks, **options)
        self._mean_deck_card = mean_deck_card

    @usual_settings()
    @functools.partial(jax.jit, static_argnums=0)
    def step(self, state: Any, action: Any, key: Array | None = None) -> Any:
        """pgx's own step. It needs no key."""
        return super().step(state, action, key)

    @usual_settings()
    def observe(self, state: Any, player_id: Any = None) -> Array:
        """What that player may know, whether or not it is to move."""
        return self._observe(state, state.current_player if player_id is None else player_id)

    @usual_settings()
    def sample_state(self, key: PRNGKeyArray, state: Any) -> Any:
        """The state with all that the player to move cannot see drawn anew, as a search's root."""
        observe = self._env.observe_with_clues if self._env.history else self._env.observe
        return state.replace(_game=self._env.sample_state(key, observe(state._game)))

    @usual_settings()
    def _init(self, key: PRNGKeyArray) -> Any:
        require_one_key("init", key)
        deal_key, seat_key = split(key)
        game, first_player = self._env.init(deal_key), (uniform(seat_key) < 0.5).astype(jnp.int32)
        return PgxState(
            observation=jnp.zeros(self.observation_shape, jnp.float32),  # `init` fills it in
            truncated=jnp.array(False),
            _step_count=jnp.int32(0),
            _first_player=first_player,
            _id=self.id,
            **_fields_of(game, first_player),
        )

    def _step(self, state: Any, action: Any, key: Array | None) -> Any:
        return state.replace(**_fields_of(self._env.step(state._game, action), state._first_player))

    def _observe(self, state: Any, player_id: Any) -> Array:
        seat = jnp.asarray(player_id, jnp.int32) ^ state._first_player
        game = seen_from(state._game, seat)
        return self._env.observe_flat(game, mean_deck_card=self._mean_deck_card)

    @property
    def id(self) -> Any:
        return f"locm-{self._env.rules.version}"

    @property
    def version(self) -> str:
        return "v1"

    @property
    def num_players(self) -> int:
        return self._env.num_players

    @property
    def num_actions(self) -> int:
        return self._env.num_actions

    @property
    def observation_shape(self) -> tuple[int, ...]:
        env = self._env
        return (flat_size(env.rules, self._mean_deck_card, with_offer=env.builder is None),)


def _fields_of(game: State, first_player: Array) -> dict[str, Any]:
    """With players' ids in place of seats."""
    return {
        "current_player": game.current_player ^ first_player,
        "rewards": jnp.where(first_player == 0, game.rewards, game.rewards[::-1]),
        "terminated": game.terminated,
        "legal_action_mask": game.legal_action_mask,
        "_game": game,
    }
