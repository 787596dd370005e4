"""The literature's baselines, move for move as gym-locm plays them, and the small game's."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PRNGKeyArray

from jaxlocm.env import mini
from jaxlocm.env.observation import Observation, battle_mask
from jaxlocm.game.arrays import first_best, sample
from jaxlocm.game.battle import ActionTable, by_number
from jaxlocm.game.play import Change, fight, preview
from jaxlocm.game.rules import ENEMY, MINI, OWN, Kind
from jaxlocm.player import Player, Policy
from jaxlocm.system.errors import known_name

# Each baseline gives every action a priority, and plays the first legal one with the highest.
NEVER = -(2**30)
LAST_RESORT = NEVER + 1
TIER = 2**17  # more than any creature's attack


def random(key: PRNGKeyArray, observation: Observation) -> Int[Array, ""]:
    return sample(key, observation.legal_action_mask)


def greedy(key: PRNGKeyArray, observation: Observation) -> Int[Array, ""]:
    """The action that leaves the best position. It passes only when it must."""
    position = observation.position

    def gain(change: Change) -> Array:
        own, enemy, _ = change.effects
        wins = position.enemy.health + enemy <= 0
        loses = position.me.health + own <= 0
        material = change.material.attack + change.material.defense
        return 1000 * wins - 1000 * loses + 2 * (own - enemy) + material

    # Ties go by action number, except that each source tries the opponent after the creatures.
    layout = position.layout
    number = np.arange(layout.num_actions)
    waits = ActionTable(0, 0, 4 * layout.slots + 1, 0, 2 * layout.lane_size + 1, 0)
    lateness = 2 * number + by_number(position, waits)
    gains = by_number(position, preview(position).map(gain))
    priorities = jnp.where(number == 0, LAST_RESORT, gains * 4 * len(number) - lateness)
    return first_best(priorities, battle_mask(observation))


def max_attack(key: PRNGKeyArray, observation: Observation) -> Int[Array, ""]:
    """Attacks with its strongest creature, lane by lane, then summons its strongest card."""
    position = observation.position
    lanes = position.layout.lanes
    attack = TIER * (lanes - np.arange(lanes)[:, None]) + position.board[OWN].attack
    priorities = ActionTable(
        end_turn=LAST_RESORT,
        summon=position.hand.attack[:, None],
        use_on_opponent=NEVER,
        use_on_creature=NEVER,
        attack_opponent=attack,  # which has the lower number, and is legal unless there is a Guard
        attack_creature=attack[:, :, None],
    )
    return first_best(by_number(position, priorities), battle_mask(observation))


def rule_based(key: PRNGKeyArray, observation: Observation) -> Int[Array, ""]:
    """Plays its cards in hand order, each on the first target, then attacks slot by slot."""
    position = observation.position
    lanes, _, cards = position.layout
    card = cards - np.arange(cards)
    lane_of_round = (position.turn // 2 + 1) % lanes
    priorities = ActionTable(
        end_turn=LAST_RESORT,
        summon=jnp.where(np.arange(lanes) == lane_of_round, card[:, None], NEVER),
        use_on_opponent=card,
        use_on_creature=jnp.where(position.hand.is_a(Kind.BLUE), NEVER, card)[:, None, None, None],
        attack_opponent=0,
        attack_creature=0,
    )
    return first_best(by_number(position, priorities), battle_mask(observation))


SCRIPTED: dict[str, Policy] = {
    "random": random,
    "rule-based": rule_based,
    "max-attack": max_attack,
    "greedy": greedy,
}


# The small game's players. The paper names their aims; the details are ours.

END_TURN, AT_OPPONENT, TRADE, PLAY = 1000, 2000, 3000, 4000


def aggro(key: PRNGKeyArray, observation: Observation) -> Int[Array, ""]:
    """Plays what it can, and attacks only the opponent."""
    return _in_the_small_game(observation, jnp.full((mini.BOARD_SIZE, mini.BOARD_SIZE), NEVER))


def control(key: PRNGKeyArray, observation: Observation) -> Int[Array, ""]:
    """Plays what it can, and unless it can win, kills the strongest units for the least loss."""
    position = observation.position
    own, theirs = position.board[OWN, 0], position.board[ENEMY, 0]
    outcome = fight(own[:, None], theirs[None, :])
    can_win = (own.ready * own.attack).sum() >= position.enemy.health
    gain = theirs.attack - own.attack[:, None] * ~outcome.attacker.present
    is_wanted = ~outcome.defender.present & (gain >= 0) & ~can_win
    return _in_the_small_game(observation, jnp.where(is_wanted, TRADE + gain, NEVER))


def _in_the_small_game(observation: Observation, attack_unit: Array) -> Array:
    """Cards go in hand order, while there is room."""
    position = observation.position
    has_room = ~position.board[OWN, 0, -1].present
    play = jnp.full(mini.HAND_SIZE, jnp.where(has_room, PLAY, NEVER))
    at_opponent = jnp.full(mini.BOARD_SIZE, AT_OPPONENT)
    priorities = mini.by_number(END_TURN, play, at_opponent, attack_unit)
    return first_best(priorities, observation.legal_action_mask)


MINI_PLAYERS: dict[str, Policy] = {"aggro": aggro, "control": control, "random": random}


def mini_player(name: str) -> Player:
    return Player.from_policy(MINI_PLAYERS[known_name(f"{MINI} player", name, MINI_PLAYERS)])
