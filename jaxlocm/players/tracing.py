"""A user's player, as its code is now."""

from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

from jaxlocm.arrays.chance import fold_in
from jaxlocm.arrays.keys import RAW_KEY
from jaxlocm.arrays.tracing import fingerprint, has_users_code
from jaxlocm.env.environment import Env
from jaxlocm.game.decks import public_pool
from jaxlocm.game.rules import Rules
from jaxlocm.players.player import Player, _Label, battle_for, shown_to


@dataclass(frozen=True)
class _Fingerprint(_Label):
    digest: str


def fingerprinted(player: Player, rules: Rules) -> Player:
    """The same player, for which `jit` compiles again if, and only if, its code has changed."""
    if not has_users_code((player.act, player.build_deck)):
        return player
    env = Env(rules)

    def plays(words: Array, player: Player, state: Any, observation: Any) -> tuple:
        pool, key = state.building.pool, fold_in(words, 0)
        in_battle = observation._replace(offer=None)
        battle = battle_for([player], state.battle)
        seen = shown_to(player, in_battle, battle, public_pool(rules, pool))
        picks = player.build_deck and player.build_deck(fold_in(words, 1), pool)
        return player.act(key, seen, player.memory), picks

    state = jax.eval_shape(env.init, RAW_KEY)
    traced = jax.make_jaxpr(plays)(RAW_KEY, player, state, jax.eval_shape(env.observe, state))
    return player._replace(act=Partial(_Fingerprint(fingerprint(traced)), player.act))
