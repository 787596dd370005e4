"""A bot's two programs: building a deck, and playing a whole turn on the engine."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxlocm.arrays.chance import fold_in
from jaxlocm.bot.request import Request, battle_request, card_table
from jaxlocm.bot.tracker import Tracker
from jaxlocm.env.builders import default_builder
from jaxlocm.env.history import with_plays
from jaxlocm.env.observation import Observation, as_sent
from jaxlocm.env.plays import Plays
from jaxlocm.game.actions import NUM_ACTIONS, PASS, legal_action_mask
from jaxlocm.game.cards import Card
from jaxlocm.game.play import play
from jaxlocm.game.rules import Rules
from jaxlocm.game.state import Position
from jaxlocm.players.player import Player, shown_to, wants_plays
from jaxlocm.protocol.messages import MOST_ACTIONS, CardLine, PlayerLine, deck_turn
from jaxlocm.protocol.translate import cards_of, command_of, position_of


def deck_program(rules: Rules, player: Player) -> tuple[Callable[..., Any], tuple]:
    """The function, and example arguments. Offers that a draft has not yet made are empty."""

    def build_deck(key: Array, pool: Int[Array, "pool fields"]) -> Array:
        return (player.build_deck or default_builder(rules))(key, _cards(pool))

    return build_deck, (np.zeros(2, np.uint32), card_table([], rules.pool_size))


def turn_program(rules: Rules, player: Player) -> tuple[Callable[..., Any], tuple]:
    """Gives a row for each action (verb, source, target, creatures placed), then rows of zeros."""
    first_memory, structure = jax.tree.flatten(player.memory)

    def play_turn(
        request: Request, is_new: Array, memory: list[Array]
    ) -> tuple[Array, list[Array]]:
        def act(loop: tuple) -> tuple:
            count, position, plays, memory, rows, _ = loop
            observation = observation_of(player, request, position, plays)
            action, memory = player.act(fold_in(request.key, count), observation, memory)
            is_legal = (
                (action > PASS) & (action < NUM_ACTIONS) & observation.legal_action_mask[action]
            )
            after = play(rules, position, action)
            placed = after.board.present.sum() - position.board.present.sum()
            row = jnp.append(command_of(position, action), placed) * is_legal
            plays, goes_on = plays and plays.after(position, action), is_legal & ~after.is_over
            return count + 1, after, plays, memory, rows.at[count].set(row), goes_on

        memory = [jnp.where(is_new, *both) for both in zip(first_memory, memory, strict=True)]
        rows = jnp.zeros((MOST_ACTIONS, 4), jnp.int32)
        plays = plays_in(request) if wants_plays(player) else None
        start = 0, first_position(request), plays, jax.tree.unflatten(structure, memory), rows, True
        *_, kept, rows, _ = jax.lax.while_loop(lambda loop: loop[-1], act, start)
        return rows, jax.tree.leaves(kept)

    request, _ = battle_request(np.zeros(2, np.uint32), deck_turn(rules, [], 0, 0), Tracker())
    return play_turn, (request, np.array(True), list(map(jnp.asarray, first_memory)))


def first_position(request: Request) -> Position:
    me, enemy = (PlayerLine(*row) for row in request.players)
    slots = CardLine(*request.slots.T)
    return position_of(me, enemy, request.enemy_hand_size, slots, request.turn_number)


def plays_in(request: Request) -> Plays:
    return Plays(_cards(request.plays), request.turns_of_plays)


def observation_of(
    player: Player, request: Request, position: Position, plays: Plays | None = None
) -> Any:
    mask, deck = legal_action_mask(position), _cards(request.deck)
    observation = Observation(as_sent(position), mask, deck, request.undrawn)
    if plays:
        return with_plays(observation, plays, _cards(request.pool))
    return shown_to(player, observation, _cards(request.played), _cards(request.pool))


def _cards(table: Int[Array, "cards fields"]) -> Card:
    lines = CardLine(*table.T)
    return cards_of(lines._replace(instance=0), lines.id >= 0)
