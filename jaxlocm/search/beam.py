"""A beam search over the turn, led by a policy and judged by a value.

A turn has no chance and needs nothing hidden, so the engine plays each line exactly.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PRNGKeyArray, UInt32

from jaxlocm.config.names import Search
from jaxlocm.env.observation import Observation, as_sent, has_choice
from jaxlocm.game.arrays import concatenate, entry, first, mix, take
from jaxlocm.game.battle import PASS, Plays, Position, by_number, legal_action_mask
from jaxlocm.game.play import Change, Material, most_arrivals, play, preview
from jaxlocm.game.rules import ENEMY, OWN, Area, Keyword, Kind, Rules
from jaxlocm.player import Memory, Player, Policy, bound
from jaxlocm.referee.messages import MOST_ACTIONS
from jaxlocm.scripted import SCRIPTED
from jaxlocm.xla.gpu_forms import chunked_cond, top_k
from jaxlocm.xla.guards import varying_with
from jaxlocm.xla.hints import fast_vmap, materialize

Actions = Int[Array, "32"]
"""A turn's actions, and then passes. Only a board larger than the official can need more."""

NO_ACTIONS = np.full(MOST_ACTIONS, PASS, np.int32)
UNPLANNED = -1


class Lines(NamedTuple):
    position: Position  # where each has led
    actions: Int[Array, "lines 32"]
    score: Float[Array, " lines"]  # -inf in an empty slot
    plays: Plays | None = None  # of the game and then of the line, for a network that sees them
    carry: Any = ()  # a recurrent network's, along the line

    @staticmethod
    def starting_at(
        position: Position, count: int, plays: Plays | None = None, carry: Any = ()
    ) -> "Lines":
        """One line of no actions, and empty slots."""
        position, actions, plays, carry = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))),
            (position, NO_ACTIONS, plays, carry),
        )
        score = jnp.full(count, -jnp.inf, jnp.float32).at[0].set(0)
        return Lines(position, actions, score, plays, carry)

    @property
    def is_used(self) -> Bool[Array, " lines"]:
        return self.score > -jnp.inf

    @property
    def is_won(self) -> Bool[Array, " lines"]:
        return self.is_used & (self.position.enemy.health <= 0)

    def legal_actions(self) -> Bool[Array, "lines 145"]:
        return fast_vmap(legal_action_mask)(self.position)

    def scored(self, score: Float[Array, " lines"]) -> "Lines":
        return self._replace(score=jnp.where(self.is_used, score.astype(jnp.float32), -jnp.inf))

    def best(self, count: int) -> "Lines":
        """Best first; of equals, the earlier."""
        return take(self, top_k(self.score, count))

    def extended(
        self, rules: Rules, depth: Array, gains: Float[Array, "lines 145"], count: int
    ) -> "Lines":
        """The best continuations by one action, best first. An illegal one must gain -inf."""
        num_actions = gains.shape[1]
        goes_on = ~self.position.is_over[:, None] & (np.arange(num_actions) != PASS)
        scores = jnp.where(goes_on, self.score[:, None] + gains, -jnp.inf)
        scores = materialize(scores).ravel()
        choice = top_k(scores, count)
        rows, action = divmod(choice, num_actions)
        parents = take(self, rows)
        position = fast_vmap(functools.partial(play, rules))(parents.position, action)
        actions = jnp.where(np.arange(MOST_ACTIONS) == depth, action[:, None], parents.actions)
        plays = parents.plays and jax.vmap(Plays.after)(parents.plays, parents.position, action)
        return Lines(materialize(position), actions, scores[choice], plays, parents.carry)

    def distinct(self) -> "Lines":
        """Of the lines that reach one position, only the first stays."""
        is_repeat = jnp.tril(self._same_position(), k=-1).any(axis=1)
        return self.scored(jnp.where(is_repeat, -jnp.inf, self.score))

    def merged(self) -> "Lines":
        """As `distinct`, for scores that are log-probabilities: the first gets their total."""
        total = jax.nn.logsumexp(jnp.where(self._same_position(), self.score, -jnp.inf), axis=1)
        return self.distinct().scored(total)

    def _same_position(self) -> Bool[Array, "lines lines"]:
        prints = materialize(jax.vmap(fingerprint)(self.position))
        return (prints[:, None] == prints) & self.is_used


def fingerprint(position: Position) -> UInt32[Array, ""]:
    """A hash that ignores the order within the hand and within each lane."""

    def of(records: object, place: np.ndarray | int) -> Array:
        hashed = jnp.asarray(place, jnp.uint32)
        for word in jax.tree.leaves(records):
            hashed = mix(mix(hashed) + word.astype(jnp.uint32))
        return hashed.sum(dtype=jnp.uint32)

    me, enemy, hand, board, _ = as_sent(position)
    lanes = 3 + np.arange(2 * position.layout.lanes).reshape(2, -1, 1)
    return of((me, enemy), 1) + of(hand, 2) + of(board, lanes)


# The lethal finder: a wide beam that looks only for a win in this turn.

WIDTH = 96
BRANCHING = 8  # continuations tried for each line kept, those of the best lines first
GAMES_AT_ONCE = 256


def find_lethal(rules: Rules, position: Position) -> tuple[Bool[Array, ""], Actions]:
    """Whether it found one, and its actions. A win that it reports is real; it may miss one."""
    is_possible = _promise(position) > -jnp.inf
    none: tuple = np.False_, NO_ACTIONS
    search = functools.partial(_search, rules)
    return chunked_cond(is_possible, search, none, position, chunk_size=GAMES_AT_ONCE)


def _search(rules: Rules, position: Position) -> tuple[Bool[Array, ""], Actions]:
    def ranked(lines: Lines) -> Lines:
        return lines.scored(fast_vmap(_promise)(lines.position))

    def deepen(loop: tuple[Array, Lines]) -> tuple[Array, Lines]:
        depth, lines = loop
        gains = jnp.where(lines.legal_actions(), jnp.float32(0), -jnp.inf)
        longer = lines.extended(rules, depth, gains, BRANCHING * WIDTH)
        return depth + 1, ranked(longer.distinct()).best(WIDTH)

    _, lines = jax.lax.while_loop(
        lambda loop: loop[1].is_used.any() & ~loop[1].is_won.any(),
        deepen,
        varying_with(position, (jnp.int32(0), ranked(Lines.starting_at(position, WIDTH)))),
    )
    return lines.is_won.any(), lines.actions[first(lines.is_won)]


def _promise(position: Position) -> Float[Array, ""]:
    """A guess at the damage to spare: +inf after a win, and -inf where there can be none."""
    attackers, cards = _most_damage(position)
    health = position.enemy.health
    enemies = position.board[ENEMY]
    price = jnp.where(cards > 0, position.hand.cost, 0).sum()
    affordable = jnp.minimum((position.me.mana + 1) / (price + 1), 1)
    walls = enemies.has(Keyword.GUARD) * (1 + enemies.defense + 2 * enemies.has(Keyword.WARD))
    # Damage that is done counts for a little more than damage that is hoped for.
    spare = attackers + 0.9 * affordable * cards.sum() - 0.8 * walls.sum() - 1.1 * health
    is_possible = attackers + cards.sum() >= health
    return jnp.where(health <= 0, jnp.inf, jnp.where(is_possible, spare, -jnp.inf))


def _most_damage(position: Position) -> tuple[Int[Array, ""], Int[Array, "8"]]:
    """Upper bounds on what the creatures in play can still deal, and on what each card can add."""
    hand = position.hand.only(position.hand.cost <= position.me.mana)
    own = position.board[OWN]
    is_green = hand.is_a(Kind.GREEN)
    gives_charge = (is_green & hand.has(Keyword.CHARGE)).any()
    may_attack = own.ready | (gives_charge & ~own.has_attacked)

    layout = position.layout
    targets = jnp.where(hand.area == Area.LANE, layout.lane_size, layout.slots)
    targets = jnp.where(hand.area == Area.TARGET, 1, targets)
    times = jnp.where(hand.is_creature, most_arrivals(hand.area, layout.lanes), targets)
    charges = hand.is_creature & (hand.has(Keyword.CHARGE) | gives_charge)
    each_time = jnp.maximum(-hand.enemy_health, 0) + (charges | is_green) * hand.attack
    at_opponent = hand.is_a(Kind.BLUE) * jnp.maximum(-hand.defense, 0)
    return (may_attack * own.attack).sum(), jnp.maximum(times * each_time, 0) + at_opponent


# A player that plans its whole turn at once, and then plays the plan.

Planner = Callable[[PRNGKeyArray, Observation, Memory], tuple[Actions, Memory]]

LINES_AT_ONCE = 16_384  # over all the games that plan together; this bounds a match's memory


class Plan(NamedTuple):
    actions: Actions  # those still to play
    turn: Int[Array, ""]
    memory: Memory  # the planner's, as it will be when the turn ends


def planning_player(planner: Planner, width: int, memory: Memory = ()) -> Player:
    """`width` is the number of lines that `planner` keeps for a game."""
    follow = bound(_follow_plan, (max(LINES_AT_ONCE // width, 1),), planner)
    return Player(follow, memory=Plan._make([NO_ACTIONS, np.int32(-1), memory]))


def _follow_plan(
    games_at_once: int, planner: Planner, key: PRNGKeyArray, observation: Observation, plan: Plan
) -> tuple[Array, Plan]:
    """It plans again if the game has changed under the plan, and so never forfeits."""
    # In a batch, few games are at the start of this player's turn, and only those plan.
    turn = observation.position.turn
    chooses = has_choice(observation)
    is_stale = (turn != plan.turn) | ~entry(observation.legal_action_mask, plan.actions[0])
    is_stale |= plan.actions[0] == UNPLANNED
    actions, memory = chunked_cond(
        chooses & is_stale,
        lambda planner, *seen: planner(*seen),
        (jnp.where(chooses, plan.actions, PASS), plan.memory),
        planner,
        key,
        observation,
        plan.memory,
        chunk_size=games_at_once,
    )
    return actions[0], Plan(jnp.roll(actions, -1).at[-1].set(UNPLANNED), turn, memory)


# The search for the best turn.

# The best of many noisy values flatters itself, so a line also pays for being unlikely.
TRUST_IN_POLICY = 0.003
DECIDED = 1e3  # the score of a win, beyond any estimate


class PolicyValue(NamedTuple):
    logits: Float[Array, "145"]  # which actions to try first
    value: Float[Array, ""]  # of ending the turn here; a win is about 1
    carry: Any = ()  # a recurrent network's next


PolicyValueFn = Callable[..., PolicyValue]
"""A function of a key, an observation and, only if it is recurrent, a carry."""


def if_any(carry: Any) -> tuple:
    """The last arguments of a policy-value function or a critic."""
    return (carry,) if jax.tree.leaves(carry) else ()


def searching_player(rules: Rules, policy_value_fn: Partial, width: int, carry: Any = ()) -> Player:
    """Takes a win if it finds one, and else the best line of a beam of `width`."""
    planner = bound(_best_turn, (rules, width), policy_value_fn)
    return planning_player(planner, width, carry)


def _best_turn(
    rules: Rules,
    width: int,
    policy_value_fn: PolicyValueFn,
    key: Array,
    observation: Observation,
    carry: Any,
) -> tuple[Actions, Any]:
    def best_line() -> tuple[Actions, Any]:
        lines = best_turns(rules, policy_value_fn, key, observation, width, carry=carry)
        return take((lines.actions, lines.carry), 0)

    wins, actions = find_lethal(rules, observation.position)
    return jax.lax.cond(wins, lambda: (actions, carry), best_line)


def best_turns(
    rules: Rules,
    policy_value_fn: PolicyValueFn,
    key: PRNGKeyArray,
    observation: Observation,
    width: int,
    count: int = 1,
    carry: Any = (),
) -> Lines:
    """The `count` best ways to end the turn. Each depth keeps the `width` likeliest positions.

    Each comes with the carry that a player would have after playing it move by move.
    """

    def evaluate(position: Position, plays: Plays | None, carry: Any) -> tuple[Array, Array, Any]:
        seen = looking_at(observation, position)._replace(plays=plays)
        logits, value, carry = policy_value_fn(key, seen, *if_any(carry))
        logits = jnp.where(seen.legal_action_mask, logits.astype(jnp.float32), -jnp.inf)
        return jax.nn.log_softmax(logits), value, carry

    def deepen(loop: tuple[Array, Lines, Lines]) -> tuple[Array, Lines, Lines]:
        depth, lines, afterstates = loop
        known = lines.position, lines.plays, lines.carry
        log_probs, values, carries = fast_vmap(evaluate)(*known)
        lines = lines._replace(carry=carries)
        estimates = values + TRUST_IN_POLICY * (lines.score + log_probs[:, PASS])
        results = jnp.where(lines.is_won, DECIDED, -DECIDED)
        ended = lines.scored(jnp.where(lines.position.is_over, results, estimates))
        afterstates = concatenate(afterstates, ended).best(count)
        longer = lines.extended(rules, depth, log_probs, 2 * width)
        return depth + 1, longer.merged().best(width), afterstates

    def root(count: int) -> Lines:
        return Lines.starting_at(observation.position, count, observation.plays, carry)

    start = jnp.int32(0), root(width), root(count).scored(jnp.array(-jnp.inf))
    start = varying_with((policy_value_fn, key, observation, carry), start)
    return jax.lax.while_loop(lambda loop: loop[1].is_used.any(), deepen, start)[2]


def looking_at(observation: Observation, position: Position) -> Observation:
    """What the player would see later in the same turn."""
    return observation._replace(
        position=as_sent(position), legal_action_mask=legal_action_mask(position)
    )


# A policy and a value that need no network.

HEALTH = 0.5  # in points of attack
WINNING_LEAD = 40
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

    gains = by_number(observation.position, preview(observation.position).map(gain))
    return PolicyValue(gains / TEMPERATURE, resources(observation.position))


def _scripted_policy_value(policy: Policy, key: Array, observation: Observation) -> PolicyValue:
    """A scripted player has no value to offer, so it only says which action to try first."""
    logits, value, _ = resource_policy_value(key, observation)
    own_move = jax.nn.one_hot(policy(key, observation), len(logits), dtype=jnp.float32)
    return PolicyValue(logits + own_move, value)


def scripted_player(rules: Rules, name: str, search: Search | None = None) -> Player:
    if search is None:
        return Player.from_policy(SCRIPTED[name])
    policy_value_fn = Partial(_scripted_policy_value, Partial(SCRIPTED[name]))
    return searching_player(rules, policy_value_fn, search.width)
