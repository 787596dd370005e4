"""Self-play: dealing, building decks, taking seats and playing, for any algorithm."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import Env, State, at_first_move, in_32_bits
from jaxlocm.env.observation import Observation, with_played
from jaxlocm.game import arrays
from jaxlocm.game.arrays import concatenate, grid_sum, select, split, stack, take
from jaxlocm.game.battle import Battle, legal_action_mask, start_battle
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Picks, Pool, deal, fixed_pool, public_pool, require_picks
from jaxlocm.game.rules import STARTING_HEALTH, Rules
from jaxlocm.player import Memory, Player, Sees, ask, battle_for, shown_to
from jaxlocm.system.errors import JaxlocmError, located, require_type, whole_number
from jaxlocm.xla.guards import require_one_key, varying_with
from jaxlocm.xla.hints import TILE, Rows, fast_vmap

LEARNER = 0  # the role of a seat that the policy has; the opponents count from 1
SHORT_GAME = 40  # steps; an agent's games last 50 or more on average
_folded = jax.vmap(arrays.fold_in, (0, None))

Level = Any  # names a chosen pool, as its number does; None for a pool that nobody chose


class Policy(NamedTuple):
    """What self-play needs of the player that is learning. Its functions are of one game.

    `act(key, observation, memory, state)` returns the action, any `extras` to keep with it, and the
    seat's next memory. The `state` holds hidden cards: a critic may see it, but no action.
    """

    act: Callable[[PRNGKeyArray, Observation, Memory, State], tuple[Array, Any, Memory]]
    build_deck: Callable[[PRNGKeyArray, Pool], tuple[Picks, Float[Array, "30"]]] | None = None
    memory: Memory = ()  # what each seat starts a game with
    sees: Sees = Sees.POSITION  # `with_clues` sets it

    def with_clues(self, *, in_order: bool = False) -> "Policy":
        """The same policy, which is then shown the history, as by `Player.with_clues`."""
        return self._replace(sees=self.sees.with_clues(in_order))


class Decks(NamedTuple):
    """The two decks of a game and of its rematches."""

    pool: Pool
    cards: Shaped[Card, "seat=2 30"]
    picks: Int[Array, "seat=2 30"]
    log_probs: Float[Array, "seat=2 30"]  # of the policy's picks
    roles: Int[Array, "seat=2"]  # who built and plays each
    games: Int[Array, ""]  # finished so far
    level: Level = None
    memories: tuple[Memory, ...] = ()  # each opponent's first, if that is drawn with its deck


class Move(NamedTuple):
    """One step of one game, as self-play records it."""

    observation: Observation
    action: Array
    extras: Any
    by_learner: Bool[Array, ""]
    rewards: Float[Array, "seat=2"]
    ends_game: Bool[Array, ""]
    opens_game: Bool[Array, ""]  # it is the learner's first
    drawn: Int[Array, "seat=2"]  # a bit for each pick that had been drawn before it
    decks: Int[Array, ""]  # their row among the rollout's
    level: Level = None  # theirs, since a move may wait until they have left the table


class Draws(NamedTuple):
    """Which cards came into play with each move, as a bit for each pick."""

    decks: Int[Array, "time env"]  # the row in `Trajectory.decks`
    before: Int[Array, "time env seat=2"]  # the opening hands, if the move is a game's first
    after: Int[Array, "time env seat=2"]  # drawn between the move and the next
    so_far: Int[Array, "time env seat=2"]  # drawn in the game, those included


class Trajectory(NamedTuple):
    """The policy's moves, in order of time. What an opponent does is part of their outcome.

    Each move comes once, and only when the policy's next one is known. So a game's latest move
    waits for the next trajectory, whatever it led to, and each has a position to look ahead to.
    """

    observation: Observation  # [time, env], like all the fields up to `draws`
    action: Int[Array, "time env"]
    extras: Any  # what the policy gave with that action, such as its value
    reward: Float[Array, "time env"]  # for the player who moved
    sign: Float[Array, "time env"]  # 1 if that player moves next, -1 if the other, 0 at the end
    played: Bool[Array, "time env"]  # false for padding, which takes the place of opponents' steps
    next_observation: Observation
    next_extras: Any
    draws: Draws  # for `DeckLearning`, as are the next two
    decks: Decks  # every pair that the rollout began with or built
    in_play: Int[Array, " env"]  # the rows of those that are in use at its end
    games: Int[Array, " roles"]  # finished in self-play, and against each opponent
    wins: Int[Array, " roles"]  # the policy's among those; in self-play, all
    steps: Int[Array, ""]  # played by anyone
    forfeits: Int[Array, ""]  # games that an opponent's illegal move ended; nobody wins those
    level: Level = None  # [time, env]: what `choose_pool` named the pool of each move's game

    def advantages(
        self,
        value: Float[Array, "time env"],
        next_value: Float[Array, "time env"],
        discount: ArrayLike,
        gae_lambda: ArrayLike,
    ) -> Float[Array, "time env"]:
        """Generalised advantage estimates, which like the values are for the player who moves."""
        discounts = discount * self.sign
        td_errors = jnp.where(self.played, self.reward + discounts * next_value - value, 0)

        def look_back(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            td_error, decay = step
            advantage = td_error + decay * later
            return advantage, advantage

        steps = td_errors, discounts * gae_lambda
        return jax.lax.scan(look_back, jnp.zeros_like(td_errors[0]), steps, reverse=True)[1]


class Tables(NamedTuple):
    """The games in play. Every array has a row for each."""

    battles: Battle
    ended: Bool[Array, " env"]
    decks: Decks
    memories: tuple[Memory, ...]  # the policy's, with one for each seat, and then each opponent's
    waiting: Move  # the policy's latest move


class Seating(NamedTuple):
    """What changes at the tables from step to step, besides the memories."""

    battles: Battle
    ended: Bool[Array, " env"]
    decks: Int[Array, " env"]  # their row among the rollout's
    games: Int[Array, " env"]  # that those have finished
    unused: Int[Array, " env"]  # the first new row: one number, but a GPU moves it with the rest


class Answers(NamedTuple):
    """Everyone is asked at every step, and the answer of the one to move counts."""

    mover: Int[Array, " env"]  # its role
    action: Array
    own_action: Array  # the policy's
    extras: Any
    memories: tuple[Memory, ...]


class Record(NamedTuple):
    move: Move
    learner_won: Bool[Array, ""]
    is_forfeit: Bool[Array, ""]
    was_live: Bool[Array, ""]  # it is not if a game is over as it starts


@dataclass(frozen=True, eq=False)
class SelfPlay:
    """`num_envs` endless games of a policy against itself or others. Its methods are pure.

    A game that ends is followed at once by another, so every step is played.

    Raises:
        JaxlocmError: for an opponent that cannot play this game, shares that do not fit, or an
            `env` with an `init`, a `start` or a `sample_pool` of its own.
    """

    env: Env  # if it has no builder, each player builds its own deck
    num_envs: int
    steps: int  # of each game, in a rollout
    games_per_deck: int = 1  # that a pair of decks plays, each time with a new shuffle
    opponents: Sequence[Any] = ()  # each a `Player` or an `Agent`, which takes a seat at random
    shares: Sequence[float] | None = None  # of the games, for each; by default they divide all
    short_game: int = SHORT_GAME  # there are new decks enough for games of this mean length
    cpu_tile: int = TILE  # the most games in which a CPU asks the policy at a time
    rearrange: Callable[[PRNGKeyArray, State], State] | None = None  # before the policy's moves
    choose_pool: Callable[[PRNGKeyArray], tuple[Level, Pool]] | None = None  # as a `Learner`'s

    def __post_init__(self) -> None:
        require_usual_start(self.env)
        for name in ("num_envs", "steps", "games_per_deck", "short_game"):
            whole_number(name, getattr(self, name), least=1)
        players = tuple(as_opponent(each, self.env) for each in self.opponents)
        shares = [1 / len(players) for _ in players] if self.shares is None else self.shares
        if len(shares) != len(players) or min(shares, default=0) < 0 or sum(shares) > 1 + 1e-6:
            raise JaxlocmError("give each opponent a share of the games, and at most 1 in all")
        object.__setattr__(self, "opponents", players)
        object.__setattr__(self, "shares", tuple(shares))

    @property
    def role_shares(self) -> tuple[float, ...]:
        """Of the games: in self-play, and against each opponent."""
        shares = self.shares or ()
        return max(1 - sum(shares), 0), *shares

    @in_32_bits
    def init(self, policy: Policy) -> Tables:
        """Empty tables, at which the first rollout deals."""
        sizes = self.env.rules.sizes

        def one_table(key: PRNGKeyArray) -> tuple[Battle, Decks, Move]:
            """Only its shapes count, so it builds no deck and takes no step."""
            level, pool = self._pool(key)
            picks = jnp.zeros((2, sizes.deck_size), jnp.int32)
            roles, log_probs = jnp.zeros(2, jnp.int32), jnp.zeros(picks.shape)
            drawn = self._drawn_memories(key)
            decks = Decks(pool, pool[picks], picks, log_probs, roles, jnp.int32(0), level, drawn)
            battle = self._start(policy, decks.cards, picks)
            state = at_first_move(battle, jnp.ones(sizes.layout.num_actions, bool))
            seen = self._observe(policy, state, pool)
            memory = jax.tree.map(jnp.asarray, policy.memory)
            action, extras, _ = policy.act(key, seen, memory, state)
            answers = Answers(roles[0], action, action, extras, ())
            record = self._record(policy, decks, decks.games, state, answers, state)
            return battle, decks, record.move

        shapes = jax.eval_shape(one_table, jax.random.key(0))
        battles, decks, moves = arrays.zeros(shapes, (self.num_envs,))
        ended = jnp.ones(self.num_envs, bool)
        return Tables(battles, ended, decks, self._first_memories(policy, decks.memories), moves)

    @in_32_bits
    def rollout(
        self, key: PRNGKeyArray, tables: Tables, policy: Policy
    ) -> tuple[Tables, Trajectory]:
        """Plays `steps` steps at every table. The policy may differ from the last rollout's."""
        require_one_key("rollout", key)
        deal_key, shuffle_key, play_key = split(key, 3)
        decks = self._deal(deal_key, policy, tables.decks)
        # Each table's shuffle, in the order of each step's, is a new one for every game at no cost.
        shuffle_keys = split(shuffle_key, 2 * self.num_envs + self.steps)
        deck_size = self.env.rules.sizes.deck_size
        shuffles = jax.vmap(lambda key: arrays.permutation(key, deck_size))(shuffle_keys)
        by_table = shuffles[self.steps :].reshape(self.num_envs, 2, deck_size)

        def step(carry: tuple, chance: tuple[PRNGKeyArray, Array]) -> tuple[tuple, Rows[Record]]:
            (packed, memories), (key, by_step) = carry, chance
            keys = split(key, self.num_envs)

            # Reseat.
            orders = by_table[..., by_step]
            seating, memories = self._reseat(policy, decks, orders, packed.tree, memories)
            seated = arrays.entry(decks, seating.decks)
            states = self._states(keys, seating.battles, seated)

            # Act.
            answers = self._ask(policy, keys, states, seated, memories)
            after = jax.vmap(self.env.step)(states, answers.action, _folded(keys, 1))

            # Record.
            of_tables = jax.vmap(functools.partial(self._record, policy))
            record = of_tables(seated, seating.decks, states, answers, after)
            seating = seating._replace(
                battles=after.battle, ended=after.terminated, games=seating.games + after.terminated
            )
            return (Rows.of(seating), answers.memories), Rows.of(record)

        envs = jnp.arange(self.num_envs)
        unused = jnp.full_like(envs, self.num_envs)
        seating = Seating(tables.battles, tables.ended, envs, decks.games[envs], unused)
        start = varying_with((key, tables), (Rows.of(seating), tables.memories))
        chance = split(play_key, self.steps), shuffles[: self.steps]
        with jax.named_scope("play"):
            (packed, memories), record = jax.lax.scan(step, start, chance)
        seating = packed.tree
        waiting, trajectory = self._trajectory(tables.waiting, record.tree, decks, seating.decks)
        in_play = take(trajectory.decks, seating.decks)
        tables = Tables(seating.battles, seating.ended, in_play, memories, waiting)
        return varying_with(start, tables), trajectory

    @jax.named_scope("deal")
    def _deal(self, key: PRNGKeyArray, policy: Policy, in_play: Decks) -> Decks:
        """The decks in play, and then new ones. Those are made ahead, as each costs many steps."""
        count = math.ceil(self.num_envs * self.steps / self.short_game / self.games_per_deck) + 2
        build = fast_vmap(functools.partial(self._new_decks, policy), tile=TILE, batch_last=False)
        new = build(split(key, count))
        # For their very first games, the tables borrow these.
        borrowed = take(new, np.arange(self.num_envs) % count)
        in_play = jax.vmap(select)(in_play.cards.present[:, 0, 0], in_play, borrowed)
        return concatenate(in_play, new)

    def _pool(self, key: PRNGKeyArray) -> tuple[Level, Pool]:
        rules = self.env.rules
        if self.choose_pool is None:
            return draw_level(rules, key)
        match self.choose_pool(key):
            case (level, Card() as pool) if pool.shape == (rules.pool_size,):
                return jax.tree.map(jnp.asarray, (level, pool))
        raise JaxlocmError(
            f"choose_pool must return a level, such as a number, and a pool of {rules.pool_size} "
            "cards, such as env.sample_pool gives"
        )

    def _new_decks(self, policy: Policy, key: PRNGKeyArray) -> Decks:
        rules, keys = self.env.rules, split(key, 4)
        pool_key, pick_keys, role_key = keys[0], keys[1:3], keys[3]
        level, pool = self._pool(pool_key)
        for_opponent, for_seat = arrays.uniform(role_key, (2,))
        has_seat = jnp.arange(2) == (for_seat < 0.5)
        roles = jnp.where(has_seat, arrays.by_weight(for_opponent, self.role_shares), LEARNER)
        if self.env.builder is None and policy.build_deck is not None:
            picks, log_probs = jax.vmap(policy.build_deck, (0, None))(pick_keys, pool)
        else:
            builder = self.env.builder or default_builder(rules)
            picks = jax.vmap(builder, (0, None))(pick_keys, pool)
            log_probs = jnp.zeros(picks.shape)
        require_picks(rules, picks, 2)
        for role, opponent in enumerate(self.opponents if self.env.builder is None else (), 1):
            build = opponent.build_deck or default_builder(rules)
            theirs = build(arrays.fold_in(role_key, role), pool)
            require_picks(rules, theirs)
            picks = jnp.where(roles[:, None] == role, theirs, picks)
        picks, drawn = picks.astype(jnp.int32), self._drawn_memories(role_key)
        return Decks(pool, pool[picks], picks, log_probs, roles, jnp.int32(0), level, drawn)

    def _drawn_memories(self, key: PRNGKeyArray) -> tuple[Memory, ...]:
        """From the builders' keys. They stay with the decks, for every rematch."""
        return tuple(
            each.memory(arrays.fold_in(key, role)) if callable(each.memory) else None
            for role, each in enumerate(self.opponents, 1)
        )

    def _reseat(
        self, policy: Policy, decks: Decks, draw_orders: Array, seating: Seating, memories: tuple
    ) -> tuple[Seating, tuple[Memory, ...]]:
        """Starts a game wherever one has ended. Spent decks give way while new ones last."""
        are_spent = seating.ended & (seating.games >= self.games_per_deck)
        next_rows = seating.unused + jnp.cumsum(are_spent) - 1
        changes = are_spent & (next_rows < len(decks.games))
        rows = jnp.where(changes, next_rows, seating.decks)
        cards, drawn = arrays.entry((decks.cards, decks.memories), rows)
        started = jax.vmap(functools.partial(self._start, policy))(cards, draw_orders)
        new_games = started, self._first_memories(policy, drawn)
        battles, memories = jax.vmap(select)(seating.ended, new_games, (seating.battles, memories))
        games = jnp.where(changes, 0, seating.games)
        unused = jnp.full_like(rows, next_rows[-1] + 1)
        return Seating(battles, jnp.zeros_like(changes), rows, games, unused), memories

    def _start(self, policy: Policy, decks: Card, draw_order: Int[Array, "seat=2 30"]) -> Battle:
        battle = start_battle(self.env.rules, decks, draw_order)
        return battle_for([policy, *self.opponents], battle)

    def _first_memories(self, policy: Policy, drawn: tuple[Memory, ...]) -> tuple[Memory, ...]:
        def for_all(memory: Memory) -> Memory:
            rows = self.num_envs
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *jnp.shape(x))), memory)

        pairs = zip(self.opponents, drawn, strict=True)
        theirs = (for_all(each.memory) if own is None else own for each, own in pairs)
        return for_all(stack(policy.memory, policy.memory)), *theirs

    def _states(self, keys: PRNGKeyArray, battles: Battle, decks: Decks) -> State:
        states = jax.vmap(at_first_move)(battles, fast_vmap(legal_action_mask)(battles.position))
        if self.rearrange is None:
            return states
        # An opponent may be halfway through a plan, which names the cards by their places.
        rearranged = jax.vmap(self.rearrange)(_folded(keys, 2), states)
        return jax.vmap(select)(_mover(states, decks) == LEARNER, rearranged, states)

    def _observe(self, policy: Policy, state: State, pool: Pool) -> Observation:
        shown = public_pool(self.env.rules, pool)
        return shown_to(policy, self.env.observe(state), state.battle, shown)

    def _ask(
        self, policy: Policy, keys: PRNGKeyArray, states: State, decks: Decks, memories: tuple
    ) -> Answers:
        def act(key: PRNGKeyArray, state: State, pool: Pool, both: Memory) -> tuple:
            first, second = take(both, 0), take(both, 1)
            is_first = state.current_player == 0
            seen = self._observe(policy, state, pool)
            action, extras, memory = policy.act(key, seen, select(is_first, first, second), state)
            return action, extras, select(is_first, stack(memory, second), stack(first, memory))

        mover = _mover(states, decks)
        act_in_all = fast_vmap(act, tile=self.cpu_tile)
        own_action, extras, memory = act_in_all(keys, states, decks.pool, memories[LEARNER])
        action = own_action
        kept = [jax.vmap(select)(mover == LEARNER, memory, memories[LEARNER])]
        for role, opponent in enumerate(self.opponents, 1):
            moves = mover == role
            before = memories[role]
            theirs, memory = ask(self.env, opponent, keys, states, decks.pool, moves, before)
            action = jnp.where(moves, theirs, action)
            kept.append(jax.vmap(select)(moves, memory, before))
        return Answers(mover, action, own_action, extras, tuple(kept))

    def _record(
        self, policy: Policy, decks: Decks, row: Array, state: State, answers: Answers, after: State
    ) -> Record:
        """Of one table."""
        by_learner = answers.mover == LEARNER
        is_forfeit = jnp.array(False)
        if self.opponents:
            mask = state.legal_action_mask
            is_forfeit = ~by_learner & ~(mask & (jnp.arange(len(mask)) == answers.action)).any()
        seen = self._observe(policy, state, decks.pool)
        move = Move(
            observation=seen._replace(played=None) if seen.plays else seen,  # those tell it
            action=answers.own_action,
            extras=answers.extras,
            by_learner=by_learner,
            rewards=jnp.where(is_forfeit, 0, after.rewards),
            ends_game=after.terminated,
            opens_game=jnp.array(False),  # only the move before it can tell
            drawn=_drawn(state.battle),
            decks=row,
            level=decks.level,
        )
        won_fairly = after.battle.position.winner
        winner = jnp.where(after.illegal_action, 1 - after.current_player, won_fairly)
        learner_won = (jnp.where(winner == 0, *decks.roles) == LEARNER) & ~is_forfeit
        return Record(move, learner_won, is_forfeit, ~state.battle.position.is_over)

    def _trajectory(
        self, waiting: Move, record: Record, decks: Decks, in_play: Int[Array, " env"]
    ) -> tuple[Move, Trajectory]:
        """From a record [time, env]. It also gives the moves that now wait."""
        steps = record.move
        against = np.arange(len(self.role_shares))[:, None, None]
        finished = steps.ends_game & (decks.roles[steps.decks].max(axis=-1) == against)
        moves, waiting = learners_moves(waiting, steps, bool(self.opponents))
        return waiting, trajectory_of(
            moves,
            decks=decks._replace(games=decks.games.at[steps.decks].add(steps.ends_game)),
            in_play=in_play,
            games=grid_sum(finished),
            wins=grid_sum(finished & record.learner_won),
            steps=grid_sum(record.was_live),
            forfeits=grid_sum(record.is_forfeit),
        )


def learners_moves(waiting: Move, steps: Move, has_opponents: bool) -> tuple[Move, Move]:
    """The move that was waiting [env] and those among the steps [time, env]; and the latest."""
    # Before any move, a real position pads better than zeros, which could make a loss NaN.
    padding = take(steps, 0)._replace(by_learner=waiting.by_learner, ends_game=~waiting.by_learner)
    waiting = jax.vmap(select)(waiting.by_learner, waiting, padding)
    moves = concatenate(take(waiting, None), steps)
    envs = jnp.arange(len(waiting.by_learner))
    last: Any = -1
    if has_opponents:
        moves, counts = jax.vmap(_without_opponents, 1, (1, 0))(moves)
        last = counts, envs
    moves = moves._replace(opens_game=jnp.vstack([waiting.opens_game, moves.ends_game[:-1]]))
    return moves, take(moves, last)._replace(decks=envs)  # the next rollout's first rows of decks


def _without_opponents(steps: Move) -> tuple[Move, Int[Array, ""]]:
    """Of one game after another. The learner's moves come first, each with what followed it."""

    def look_back(later: tuple, step: tuple) -> tuple[tuple, tuple]:
        rewards, ends_game, by_learner = step
        outcome = rewards + ~ends_game * later[0], ends_game | later[1]
        return select(by_learner, nothing, outcome), outcome

    outcomes = steps.rewards, steps.ends_game, steps.by_learner
    nothing = jnp.zeros_like(steps.rewards[0]), jnp.zeros_like(steps.ends_game[0])
    _, (rewards, ends_game) = jax.lax.scan(look_back, nothing, outcomes, reverse=True)
    is_kept = steps.by_learner.at[0].set(True)
    count = steps.by_learner[1:].sum()
    (rows,) = jnp.nonzero(is_kept, size=len(is_kept))
    moves = take(steps._replace(rewards=rewards, ends_game=ends_game), rows)
    return moves._replace(by_learner=moves.by_learner & (jnp.arange(len(rows)) <= count)), count


def trajectory_of(moves: Move, **rest: Any) -> Trajectory:
    """From the learner's moves [time + 1, env]."""
    now, following = take(moves, slice(-1)), take(moves, slice(1, None))
    seat = now.observation.position.seat
    keeps_turn = seat == following.observation.position.seat
    played = now.by_learner & following.by_learner
    goes_on = played & ~now.ends_game
    return Trajectory(
        observation=with_played(now.observation),
        action=now.action,
        extras=now.extras,
        reward=played * jnp.where(seat == 0, now.rewards[..., 0], now.rewards[..., 1]),
        sign=goes_on * jnp.where(keeps_turn, 1.0, -1.0),
        played=played,
        next_observation=with_played(following.observation),
        next_extras=following.extras,
        draws=Draws(
            now.decks,
            before=(goes_on & now.opens_game)[..., None] * now.drawn,
            after=goes_on[..., None] * (following.drawn & ~now.drawn),
            so_far=jnp.where(goes_on[..., None], following.drawn, now.drawn),
        ),
        level=now.level,
        **rest,
    )


def draw_level(rules: Rules, key: PRNGKeyArray) -> tuple[Level, Pool]:
    if rules.pools is None:
        return None, deal(rules, key).pool
    level = (arrays.bits(key) % rules.pools).astype(jnp.int32)
    return level, fixed_pool(rules, level)


def shortened(length: int, health: int) -> int:
    """With less than the official health, a game is shorter in about that proportion."""
    return min(length, math.ceil(length * health / STARTING_HEALTH))


def require_usual_start(env: Env) -> None:
    require_type("env", env, Env, "an environment of LOCM, from jaxlocm.make")
    if (type(env).init, type(env).start) != (Env.init, Env.start):
        raise JaxlocmError(
            f"env: {type(env).__name__} has an init or a start of its own, but self-play deals and "
            "starts every game itself; it can follow only another step or observe"
        )
    if type(env).sample_pool is not Env.sample_pool:
        raise JaxlocmError("env: self-play would not call its sample_pool; use choose_pool instead")


def as_opponent(opponent: Any, env: Env) -> Player:
    player = opponent.player() if hasattr(opponent, "params") else opponent
    require_type("an opponent", player, Player, "a Player or an Agent, such as load_player gives")
    version = env.rules.version
    if player.version not in (None, version) and not player.plays_others:
        raise JaxlocmError(f"an opponent was made for LOCM {player.version}, not {version}")
    with located("an opponent"):
        return player.resized(env.rules.sizes)


def _mover(states: State, decks: Decks) -> Int[Array, " env"]:
    return jnp.where(states.current_player == 0, decks.roles[:, 0], decks.roles[:, 1])


def _drawn(battle: Battle) -> Int[Array, "seat=2"]:
    me, enemy = battle.position.me.deck_size, battle.position.enemy.deck_size
    left = jnp.where(jnp.arange(2) == battle.position.seat, me, enemy)
    deck_size = battle.decks.shape[-1]
    is_drawn = jnp.arange(deck_size) < deck_size - left[:, None]
    return jnp.where(is_drawn, 1 << battle.draw_order, 0).sum(axis=1)
