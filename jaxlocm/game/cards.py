"""Cards, as records whose small fields share 32-bit words.

Moving a card is then two selects, not a dozen, which keeps the compiled program small and the
rollouts light. The rules see none of this: they read `card.cost` and call `hero.replace(mana=0)`.
"""

import reprlib
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Shaped
from numpy.typing import ArrayLike

from jaxlocm.game.rules import GivenCard, Keyword, Kind
from jaxlocm.system.errors import JaxlocmError, unknown_name
from jaxlocm.xla.hints import materialized

WORD_BITS = 32


def _as_word(value: Any) -> Any:
    return (value if _is_array(value) else np.asarray(value)).astype(np.int32)


def _is_array(value: Any) -> bool:
    return hasattr(value, "astype")


class Bits:
    """A field of `width` bits, from bit `start` of the record's array named `word`."""

    def __init__(self, word: str, start: int, width: int, signed: bool = False) -> None:
        self.word, self.start, self.width, self.signed = word, start, width, signed
        self.mask = (1 << width) - 1
        self.lowest = -(1 << width - 1) if signed else 0
        self.highest = self.lowest + self.mask

    def __get__(self, record: "Packed", owner: type) -> Array:
        word = getattr(record, self.word)
        if self.signed:
            return (word << WORD_BITS - self.start - self.width) >> WORD_BITS - self.width
        return (word >> self.start) & self.mask

    def written(self, word: Any, value: Any) -> Any:
        others = np.array(~(self.mask << self.start)).astype(np.int32)
        return (word & others) | ((_as_word(value) & self.mask) << self.start)


class Flag(Bits):
    """A field of one bit, read as a boolean."""

    def __init__(self, word: str, bit: int) -> None:
        super().__init__(word, bit, 1)

    def __get__(self, record: "Packed", owner: type) -> Array:
        return (getattr(record, self.word) & (1 << self.start)) != 0


class SplitBits(Bits):
    """A field whose higher bits lie apart from its lower ones, in the same word."""

    def __init__(self, low: Bits, high: Bits) -> None:
        super().__init__(low.word, low.start, low.width + high.width)
        self.low, self.high = low, high

    def __get__(self, record: "Packed", owner: type) -> Array:
        return self.low.__get__(record, owner) | self.high.__get__(record, owner) << self.low.width

    def written(self, word: Any, value: Any) -> Any:
        return self.high.written(self.low.written(word, value), _as_word(value) >> self.low.width)


class Packed(tuple):
    """A pytree of int32 words of one shape, which indexes like an array. All zeros is empty.

    It passes for a named tuple, since `flax.serialization` takes those without being told of them,
    and the environment must not import Flax.
    """

    _fields: ClassVar[tuple[str, ...]]
    words: ClassVar[tuple[str, ...]]
    bits: ClassVar[dict[str, Bits]]
    # The rules also compute what illegal actions would do, and such numbers need not fit.
    _checks_arrays: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls.words = cls._fields = tuple(cls.__annotations__)
        cls.bits = {name: field for name, field in vars(cls).items() if isinstance(field, Bits)}
        jax.tree_util.register_dataclass(cls, cls.words, ())

    def __new__(cls, *words: Any, **named: Any) -> Self:
        record = super().__new__(cls)
        vars(record).update(zip(cls.words, words, strict=False), **named)
        return record

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot change; use replace({name}=...)")

    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__

    @classmethod
    def empty(cls, *shape: int) -> Self:
        return cls(*(np.zeros(shape, np.int32) for _ in cls.words))

    @classmethod
    def of(cls, **fields: Any) -> Self:
        """A record from named fields, broadcast together. Those left out are 0.

        Raises:
            JaxlocmError: for an unknown field, or a value that it cannot hold. Only the lowest bits
                of a traced value are kept, since it cannot be checked.
        """
        for name, value in fields.items():
            cls._check(name, value)
        shapes = {name: np.shape(value) for name, value in fields.items()}
        try:
            shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise JaxlocmError(f"{cls.__name__}: these shapes do not fit: {shapes}") from None
        return cls.empty(*shape)._written(fields)

    def replace(self, **fields: Any) -> Self:
        """The same records with other values in the named fields, which are checked as in `of`."""
        for name, value in fields.items():
            self._check(name, 0 if _is_array(value) and not self._checks_arrays else value)
        return self._written(fields)

    @classmethod
    def _check(cls, name: str, value: Any) -> None:
        if name not in cls.bits and name not in cls.words:
            raise unknown_name(f"{cls.__name__} field", name, cls.field_names())
        if isinstance(value, jax.core.Tracer) or (name in cls.words and _is_array(value)):
            return
        field = cls.bits.get(name) or Bits(name, 0, WORD_BITS, signed=True)
        try:
            given = np.asarray(value)
            fits = (given >= field.lowest) & (given <= field.highest) & (given == given.round())
            wrong = given[~fits].tolist()
        except (TypeError, ValueError, AttributeError):
            wrong = [value]
        if wrong:
            raise JaxlocmError(
                f"{cls.__name__}: {name} must be a whole number from {field.lowest} to "
                f"{field.highest}, not {reprlib.repr(wrong[0])}"
            )

    @classmethod
    def field_names(cls) -> tuple[str, ...]:
        shared = {field.word for field in cls.bits.values()}
        return (*(name for name in cls.words if name not in shared), *cls.bits)

    def _written(self, fields: dict[str, Any]) -> Self:
        words = {name: getattr(self, name) for name in self.words}
        for name, value in fields.items():
            if name in words:
                words[name] = (words[name] & 0) | _as_word(value)
            else:
                field = self.bits[name]
                words[field.word] = field.written(words[field.word], value)
        return type(self)(**words)

    def columns(self, names: Sequence[str]) -> Array:
        """The named fields side by side on a new last axis: one pass, where a stack takes many."""
        fields = [self.bits[name] for name in names]
        homes = np.array([field.word for field in fields])
        words = sum(jnp.where(homes == x, getattr(self, x)[..., None], 0) for x in self.words)
        start, mask, lowest = np.array([(x.start, x.mask, x.lowest) for x in fields], np.int32).T
        return (((words >> start) - lowest) & mask) + lowest

    def only(self, kept: Any) -> Self:
        """Empty wherever `kept` is false."""
        return jax.tree.map(lambda word: jnp.where(kept, word, 0), self)

    def reshape(self, *shape: int) -> Self:
        return jax.tree.map(lambda word: word.reshape(shape), self)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(getattr(self, self.words[0]))

    def __getitem__(self, index: Any) -> Self:
        return jax.tree.map(lambda word: word[index], self)

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __reduce__(self) -> tuple:
        return type(self), tuple(getattr(self, name) for name in self.words)

    def __repr__(self) -> str:
        names = self.words
        if all(isinstance(getattr(self, name), Array | np.ndarray) for name in names):
            names = self.field_names()
        fields = ", ".join(f"{name}={getattr(self, name)}" for name in names)
        return f"{type(self).__name__}({fields})"


class Card(Packed):
    """An array of cards in a pool, deck or hand. Index it like an array, and read fields by name.

    Each field is an array of the cards' `shape`. They are packed into two 32-bit words.
    """

    stats: Array
    traits: Array

    attack = Bits("stats", 0, 8, signed=True)
    defense = Bits("stats", 8, 8, signed=True)
    own_health = Bits("stats", 16, 6, signed=True)  # the three effects of being played
    enemy_health = Bits("stats", 22, 6, signed=True)
    draw = Bits("stats", 28, 4)
    keywords = Bits("traits", 0, 6)  # a bit for each of BCDGLW, from the lowest
    present = Flag("traits", 6)  # false in an empty slot
    kind = Bits("traits", 7, 2)  # 0 for a creature, and 1 to 3 for a green, red or blue item
    cost = Bits("traits", 9, 4)
    area = Bits("traits", 13, 2)  # 0 for the target, 1 for its lane, 2 for both lanes
    id = Bits("traits", 15, 8)  # the place in the pool (1.5) or the card's number (1.2)
    instance = Bits("traits", 23, 8)  # a label for the text protocol; no rule reads it

    _checks_arrays = True  # no rule changes a card

    def has(self, keyword: int) -> Array:
        return (self.keywords & keyword) != 0

    def is_a(self, kind: int) -> Array:
        return self.present & (self.kind == kind)

    @property
    def is_creature(self) -> Array:
        return self.is_a(Kind.CREATURE)


class Creature(Packed):
    """Creatures on the board. Items stack, so their stats need more room than a card's."""

    stats: Array
    traits: Array

    attack = Bits("stats", 0, 16, signed=True)
    defense = Bits("stats", 16, 16, signed=True)
    keywords = Bits("traits", 0, 6)
    present = Flag("traits", 6)
    ready = Flag("traits", 7)
    has_attacked = Flag("traits", 8)  # in this turn
    id = Bits("traits", 15, 8)
    instance = Bits("traits", 23, 8)

    def has(self, keyword: int) -> Array:
        return (self.keywords & keyword) != 0


@materialized
def creature_from(card: Card) -> Creature:
    return Creature.of(
        attack=card.attack,
        defense=card.defense,
        keywords=card.keywords,
        present=True,
        ready=card.has(Keyword.CHARGE),
        id=card.id,
        instance=card.instance,
    )


def is_same_card(a: Shaped[Card, " a"], b: Shaped[Card, " b"]) -> Bool[Array, "a b"]:
    """For each pair, whether they are copies of one card. An empty place is a copy of none."""
    a, b = a.replace(instance=0)[:, None], b.replace(instance=0)
    return a.present & (a.stats == b.stats) & (a.traits == b.traits)


def as_cards(cards: ArrayLike) -> Shaped[Card, "*cards"]:
    """From an array whose last axis has a `GivenCard`'s fields."""
    fields = GivenCard(*np.moveaxis(np.asarray(cards), -1, 0))
    return Card.of(present=True, **fields._asdict())
