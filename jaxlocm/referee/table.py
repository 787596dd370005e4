"""One game, played by the engine and described in the protocol's words."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxlocm.env.environment import Env, State, at_battle_start
from jaxlocm.env.observation import Observation
from jaxlocm.game import battle
from jaxlocm.game.arrays import entry
from jaxlocm.game.battle import NUM_ACTIONS, OPPONENT, PASS, Hero, Position
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.rules import DECK_SIZE, ENEMY, HAND_SIZE, LANE_SIZE, LANES, MAX_MANA, OWN, Rules
from jaxlocm.referee import messages
from jaxlocm.referee.messages import PASS_COMMAND, VERBS, CardLine, Command, PlayerLine, Turn

CARD_FIELDS = [name for name in CardLine._fields if name in Card.bits]
CREATURE_FIELDS = [name for name in CardLine._fields if name in Creature.bits]


def cards_of(lines: CardLine, present: Bool[Array, " cards"] | bool = True) -> Card:
    """From a card line whose fields are arrays. Those that are not `present` are empty."""
    lines = lines._replace(instance=lines.instance * (lines.instance != -1))  # as in a pool
    return Card.of(
        present=present, **{name: getattr(lines, name) * present for name in CARD_FIELDS}
    )


def columns(lines: Sequence[CardLine]) -> CardLine:
    return CardLine(*np.array(lines, np.int32).T)


def lines_of(cards: Card) -> list[CardLine]:
    """The cards as a pool or an offer shows them."""
    rows = zip(*(np.asarray(getattr(cards, name)).tolist() for name in CARD_FIELDS), strict=True)
    place = {"instance": -1, "location": messages.IN_HAND, "lane": -1}
    return [CardLine(**dict(zip(CARD_FIELDS, row, strict=True)) | place) for row in rows]


def command_of(position: Position, action: Int[Array, ""]) -> Int[Array, "3"]:
    """An action as a command: the number of its verb, its source and its target."""
    move = battle.decode(position, action)
    on_board = position.board.instance.ravel()
    verb = jnp.select(
        [action == PASS, move.is_summon, move.is_attack],
        [VERBS.index("PASS"), VERBS.index("SUMMON"), VERBS.index("ATTACK")],
        VERBS.index("USE"),
    )
    source = jnp.where(
        move.is_attack, on_board[move.attacker], entry(position.hand, move.card).instance
    )
    target = jnp.where(move.target == OPPONENT, OPPONENT, on_board[move.target])
    command = jnp.stack([verb, source, jnp.where(move.is_summon, move.lane, target)])
    return jnp.where(action == PASS, 0, command)


def position_of(
    me: PlayerLine, enemy: PlayerLine, enemy_hand_size: Array, slots: CardLine, turn: Array
) -> Position:
    """The position as a turn starts.

    `slots` has arrays of the hand's 8 slots and then the board's 12, with id -1 where one is empty.
    """
    filled = jnp.asarray(slots.id) >= 0
    in_hand = np.arange(np.size(slots.id)) < HAND_SIZE
    on_board = filled & ~in_hand
    hand = cards_of(slots, filled & in_hand)[:HAND_SIZE]
    creatures = {name: getattr(slots, name) * on_board for name in CREATURE_FIELDS}
    board = Creature.of(present=on_board, **creatures)[HAND_SIZE:].reshape(2, LANES, LANE_SIZE)
    board = board.replace(ready=board.present & (jnp.arange(2) == OWN)[:, None, None])

    def hero(line: PlayerLine, turns_started: Array, **fields: Array | int) -> Hero:
        has_bonus = line.max_mana > jnp.minimum(turns_started, MAX_MANA)
        return Hero.of(**line._asdict() | fields, has_bonus=has_bonus)

    return Position(
        me=hero(me, turn // 2 + 1, mana=me.max_mana, draws=1, hand_size=hand.present.sum()),
        enemy=hero(enemy, (turn + 1) // 2, hand_size=enemy_hand_size),
        hand=hand,
        board=board,
        turn=turn,
    )


class Table:
    """Keeps what the referee shows and the rules do not need, such as the order of summons."""

    def __init__(
        self, rules: Rules, decks: list[list[CardLine]], draw_order: list[list[int]]
    ) -> None:
        """`decks` are in pick order, with their instance ids."""
        self.rules = rules
        self.env = Env(rules)
        self._cards = {card.instance: card for deck in decks for card in deck}
        self._summoned: list[int] = []
        self.copies: list[int] = []  # the instance ids of those placed, in order
        self._touched: set[int] = set()
        self._last_turn: list[str] = []
        self._this_turn: list[str] = []
        self._draws_due = 1
        cards = cards_of(columns([*decks[0], *decks[1]])).reshape(2, DECK_SIZE)
        self._show(*_start(self.env, cards, np.array(draw_order, np.int32)))

    def keep_plays(self) -> None:
        """Call it before the first command."""
        self.state: State = self.state._replace(battle=battle.keeping_plays(self.state.battle))

    def _show(self, state: State, commands: Array) -> None:
        self.state = state
        self.position = jax.tree.map(np.asarray, state.battle.position)
        (actions,) = np.nonzero(np.asarray(state.legal_action_mask))
        rows = np.asarray(commands)[actions].tolist()
        self.legal: dict[Command, int] = {
            Command(VERBS[verb], source, target): action
            for action, (verb, source, target) in zip(actions.tolist(), rows, strict=True)
        }
        self.seat = int(self.position.seat)
        self.is_over = bool(self.position.is_over)

    @property
    def winner(self) -> int:
        return int(self.position.winner)

    @property
    def health(self) -> list[int]:
        mover_first = [int(self.position.me.health), int(self.position.enemy.health)]
        return mover_first[::-1] if self.seat else mover_first

    def observe(self) -> Observation:
        return self.env.observe(self.state)

    def command_for(self, action: int) -> Command | None:
        return next((command for command, legal in self.legal.items() if legal == action), None)

    def perform(self, command: Command) -> None:
        """Plays a command from `legal`."""
        if command == PASS_COMMAND:
            self._draws_due = int(self.position.enemy.draws)
            self._last_turn, self._this_turn = self._this_turn, []
        else:
            card = self._cards[command.source]
            self._this_turn.append(f"{card.id} {command}")
            if command.verb != "SUMMON":
                self._touched |= {command.source, command.target}
            elif self.rules.areas:
                self._cards[card.instance + 1] = card._replace(instance=card.instance + 1)
                self._summoned += [card.instance, card.instance + 1]
            else:
                self._summoned.append(card.instance)
        self._show(*_step(self.env, self.state, np.int32(self.legal[command])))
        board, copy = self.position.board, command.source + 1
        if command.verb == "SUMMON" and self.rules.areas and copy in board.instance[board.present]:
            self.copies.append(copy)

    def turn(self) -> Turn:
        """The input for the player to move. Call it before the turn's first action."""
        position = self.position
        hand = position.hand.instance[position.hand.present].tolist()
        return Turn(
            self.rules,
            _player_line(position.me)._replace(draws=self._draws_due),
            _player_line(position.enemy),
            int(position.enemy.hand_size),
            self._last_turn,
            [
                *(self._cards[instance] for instance in hand),
                *self._creature_lines(OWN, messages.ON_OWN_BOARD),
                *self._creature_lines(ENEMY, messages.ON_ENEMY_BOARD),
            ],
        )

    def _creature_lines(self, side: int, location: int) -> list[CardLine]:
        creatures = self.position.board[side].reshape(-1)
        names = "instance", "attack", "defense", "keywords"
        fields = {name: getattr(creatures, name).tolist() for name in names}
        lines = []
        for slot in np.flatnonzero(creatures.present).tolist():
            now = {name: values[slot] for name, values in fields.items()}
            instance = now["instance"]
            line = self._cards[instance]._replace(location=location, lane=slot // LANE_SIZE, **now)
            if self.rules.version == "1.2" and instance in self._touched:
                # That referee forgets a creature's effects once anything has happened to it.
                line = line._replace(own_health=0, enemy_health=0, draw=0)
            lines.append(line)
        return sorted(lines, key=lambda line: self._summoned.index(line.instance))


def _player_line(hero: Hero) -> PlayerLine:
    return PlayerLine(*(int(getattr(hero, name)) for name in PlayerLine._fields))


def _with_commands(state: State) -> tuple[State, Array]:
    return state, jax.vmap(command_of, (None, 0))(state.battle.position, jnp.arange(NUM_ACTIONS))


@functools.partial(jax.jit, static_argnums=0)
def _start(env: Env, decks: Card, draw_order: Array) -> tuple[State, Array]:
    return _with_commands(at_battle_start(battle.start_battle(env.rules, decks, draw_order)))


@functools.partial(jax.jit, static_argnums=0)
def _step(env: Env, state: State, action: Array) -> tuple[State, Array]:
    return _with_commands(env.step(state, action))
