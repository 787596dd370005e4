"""Positions made by hand."""

import jax
import numpy as np

from jaxlocm.env.environment import Env, at_battle_start
from jaxlocm.game.battle import Battle, Hero, Position
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.rules import LOCM_15, Kind, keyword_bits, keyword_letters

GREEN, RED, BLUE = Kind.GREEN, Kind.RED, Kind.BLUE
DECKS = Card.of(present=True, defense=1, id=np.arange(60).reshape(2, 30))
IN_ORDER = np.tile(np.arange(30, dtype=np.int32), (2, 1))


def card(attack=1, defense=1, keywords="", **fields):
    return Card.of(
        present=True, attack=attack, defense=defense, keywords=keyword_bits(keywords), **fields
    )


def creature(text, ready):
    """From words like '3/2 GW'."""
    stats, _, keywords = text.partition(" ")
    attack, defense = map(int, stats.split("/"))
    return Creature.of(
        present=True, attack=attack, defense=defense, keywords=keyword_bits(keywords), ready=ready
    )


def padded(items, size, kind):
    return jax.tree.map(
        lambda *words: np.stack(words), *items, *[kind.empty()] * (size - len(items))
    )


class Game:
    def __init__(
        self,
        rules=LOCM_15,
        hand=(),
        own=((), ()),
        enemy=((), ()),
        me=None,
        them=None,
        turn=10,
        ready=True,
    ):
        lanes = [
            padded([creature(text, ready and lane_at < 2) for text in lane], 3, Creature)
            for lane_at, lane in enumerate([*own, *enemy])
        ]
        usual = {
            "health": 30,
            "draws": 1,
            "mana": 5,
            "max_mana": 5,
            "deck_size": 20,
            "rune": 25 * rules.runes,
        }
        mine, theirs = (
            Hero.of(**usual | {"hand_size": len(hand)} | (me or {})),
            Hero.of(**usual | (them or {})),
        )
        board = padded(lanes, 4, Creature).reshape(2, 2, 3)
        position = Position(
            mine,
            theirs,
            padded(hand, 8, Card),
            board.replace(instance=100 + 2 * np.arange(12).reshape(2, 2, 3)).only(board.present),
            np.int32(turn),
        )
        enemy_hand = padded([card()] * int(theirs.hand_size), 8, Card)
        self.env = Env(rules)
        self.state = jax.jit(at_battle_start)(Battle(position, enemy_hand, DECKS, IN_ORDER))

    def step(self, action):
        self.state = self.env.step(self.state, action)
        assert not self.state.illegal_action
        return self

    def summon(self, card=0, lane=0):
        return self.step(1 + 2 * card + lane)

    def use(self, target, card=0):
        return self.step(17 + 13 * card + target)

    def attack(self, target, slot=0):
        return self.step(121 + 4 * slot + target)

    def end_turn(self):
        return self.step(0)

    def __getattr__(self, name):
        return getattr(jax.device_get(self.state.battle.position), name)

    @property
    def legal(self):
        return np.flatnonzero(self.state.legal_action_mask).tolist()

    def side(self, side):
        def words(c):
            letters = keyword_letters(int(c.keywords)).replace("-", "")
            return f"{c.attack}/{c.defense} {letters}".strip()

        return [[words(c) for c in lane if c.present] for lane in self.board[side]]
