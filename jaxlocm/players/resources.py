"""A policy and a value for a search without a network: count each side's resources."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.config.names import Search
from jaxlocm.env.observation import Observation
from jaxlocm.game.actions import NUM_ACTIONS, by_number
from jaxlocm.game.preview import Change, Material, preview
from jaxlocm.game.rules import ENEMY, OWN, Rules
from jaxlocm.game.state import Position
from jaxlocm.players.player import Player, Policy
from jaxlocm.players.scripted import SCRIPTED
from jaxlocm.players.search import PolicyValue, searching_player

HEALTH, WINNING_LEAD = 0.5, 40  # in points of attack
TEMPERATURE = 4  # an action that gains this many points more is e times as likely


def resources(position: Position) -> Float[Array, ""]:
    """The lead of the player to move, with 1 for a winning one. Unspent mana is waste."""
    me, enemy, _, board, _ = position
    creatures = _points(Material(board.present, board.attack, board.defense))
    heroes = (
        HEALTH * (me.health - enemy.health)
        + 1.5 * (me.hand_size - enemy.hand_size)
        + 0.1 * (me.deck_size - enemy.deck_size)
        - 0.25 * me.mana
    )
    return (creatures[OWN].sum() - creatures[ENEMY].sum() + heroes) / WINNING_LEAD


def _points(material: Material) -> Array:
    return 2 * material.creatures + material.attack + material.defense


def resource_policy_value(key: PRNGKeyArray, observation: Observation) -> PolicyValue:
    def gain(change: Change) -> Array:
        material, effects = change
        return _points(material) + HEALTH * (effects.own_health - effects.enemy_health)

    gains = by_number(preview(observation.position).map(gain))
    return PolicyValue(gains / TEMPERATURE, resources(observation.position))


def _scripted_policy_value(policy: Policy, key: Array, observation: Observation) -> PolicyValue:
    """A scripted player has no value to offer, so it only says which action to try first."""
    logits, value, _ = resource_policy_value(key, observation)
    own_move = jax.nn.one_hot(policy(key, observation), NUM_ACTIONS, dtype=jnp.float32)
    return PolicyValue(logits + own_move, value)


def scripted_player(rules: Rules, name: str, search: Search | None = None) -> Player:
    if search is None:
        return Player.from_policy(SCRIPTED[name])
    policy_value_fn = Partial(_scripted_policy_value, Partial(SCRIPTED[name]))
    return searching_player(rules, policy_value_fn, search.width)
