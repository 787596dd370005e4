"""LOCM as a `pgx.Env`, for pgx's wrappers and training scripts."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jaxtyping import PRNGKeyArray

from jaxlocm.env.names import make
from jaxlocm.env.observation import flat_size
from jaxlocm.env.state import State, seen_from
from jaxlocm.game.battle import NUM_ACTIONS
from jaxlocm.game.rules import rules_named
from jaxlocm.system.errors import as_path, needs_extra
from jaxlocm.system.files import write_text
from jaxlocm.xla.guards import usual_settings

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

    Any other options are those of `jaxlocm.make`.
    """

    def __init__(
        self, rules: str = "1.5", decks: Any = None, mean_deck_card: bool = False, **options: Any
    ) -> None:
        super().__init__()
        self._env = make(f"locm-{rules_named(rules).version}", decks, **options)
        self._mean_deck_card = mean_deck_card

    def step(self, state: Any, action: Any, key: Array | None = None) -> Any:
        """As pgx's own, but our engine already handles finished games and illegal actions."""
        return self._step(state, action, key)

    @usual_settings()
    def observe(self, state: Any, player_id: Any = None) -> Array:
        """What that player may know, whether or not it is to move."""
        return self._observe(state, state.current_player if player_id is None else player_id)

    @usual_settings()
    def _init(self, key: PRNGKeyArray) -> Any:
        return self._state_of(self._env.init(key), jnp.array(False), jnp.int32(0))

    @usual_settings()
    def _step(self, state: Any, action: Any, key: Array | None) -> Any:
        # Wrappers set these flags on pgx's fields, so those decide whether the game goes on.
        has_ended = state.terminated | state.truncated
        after = self._env.step(state._game._replace(terminated=has_ended), action)
        terminated = jnp.where(has_ended, state.terminated, after.terminated)
        steps = state._step_count + ~has_ended
        return self._state_of(after._replace(terminated=terminated), state.truncated, steps)

    def _observe(self, state: Any, player_id: Any) -> Array:
        return self._vector(seen_from(state._game, jnp.asarray(player_id, jnp.int32)))

    def _vector(self, game: State) -> Array:
        return self._env.observe_flat(game, mean_deck_card=self._mean_deck_card)

    def _state_of(self, game: State, truncated: Array, steps: Array) -> PgxState:
        return PgxState(
            current_player=game.current_player,
            observation=self._vector(game),
            rewards=game.rewards,
            terminated=game.terminated,
            truncated=truncated,
            legal_action_mask=game.legal_action_mask,
            _step_count=steps,
            _game=game,
            _id=self.id,
        )

    @property
    def id(self) -> Any:
        return f"locm-{self._env.rules.version}"

    @property
    def version(self) -> str:
        return "v0"

    @property
    def num_players(self) -> int:
        return self._env.num_players

    @property
    def num_actions(self) -> int:
        return NUM_ACTIONS

    @property
    def observation_shape(self) -> tuple[int, ...]:
        env = self._env
        return (flat_size(env.rules, self._mean_deck_card, with_offer=env.builder is None),)
