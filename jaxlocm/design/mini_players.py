"""The small game's scripted players. The paper names their aims; the details are ours."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, PRNGKeyArray

from jaxlocm.env import mini
from jaxlocm.env.observation import Observation
from jaxlocm.game import play as combat
from jaxlocm.game.arrays import first_best
from jaxlocm.game.rules import ENEMY, MINI, OWN
from jaxlocm.player import Player, Policy
from jaxlocm.scripted import random
from jaxlocm.system.errors import known_name

NEVER, END_TURN, AT_OPPONENT, TRADE, PLAY = (1000 * tier for tier in range(5))


def aggro(key: PRNGKeyArray, observation: Observation) -> Int[Array, ""]:
    """Plays what it can, and attacks only the opponent."""
    return _choose(observation, jnp.full((mini.BOARD_SIZE, mini.BOARD_SIZE), NEVER))


def control(key: PRNGKeyArray, observation: Observation) -> Int[Array, ""]:
    """Plays what it can, and unless it can win, kills the strongest units for the least loss."""
    position = observation.position
    own, theirs = position.board[OWN, 0], position.board[ENEMY, 0]
    fight = combat.fight(own[:, None], theirs[None, :])
    can_win = (own.ready * own.attack).sum() >= position.enemy.health
    gain = theirs.attack - own.attack[:, None] * ~fight.attacker.present
    is_wanted = ~fight.defender.present & (gain >= 0) & ~can_win
    return _choose(observation, jnp.where(is_wanted, TRADE + gain, NEVER))


def _choose(observation: Observation, attack_unit: Array) -> Array:
    """Cards go in hand order, while there is room."""
    position = observation.position
    has_room = ~position.board[OWN, 0, -1].present
    play = jnp.full(mini.HAND_SIZE, jnp.where(has_room, PLAY, NEVER))
    at_opponent = jnp.full(mini.BOARD_SIZE, AT_OPPONENT)
    priorities = mini.by_number(END_TURN, play, at_opponent, attack_unit)
    return first_best(priorities, observation.legal_action_mask)


PLAYERS: dict[str, Policy] = {"aggro": aggro, "control": control, "random": random}


def mini_player(name: str) -> Player:
    return Player.from_policy(PLAYERS[known_name(f"{MINI} player", name, PLAYERS)])
