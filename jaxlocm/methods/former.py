"""Former designs, which stored agents and the papers' presets use. Golden outputs freeze them."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from jaxlocm.game.arrays import stack_columns
from jaxlocm.game.battle import ActionTable, Position, by_number
from jaxlocm.game.play import Change, preview
from jaxlocm.game.rules import DECK_SIZE, ENEMY, OWN
from jaxlocm.methods.hand_head import HandHead
from jaxlocm.nets.deck_head import DeckHead
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import STAT_LIMIT, Features, card_features, effect_columns, hand_features
from jaxlocm.nets.heads import MATCH_SIZE, CreatureHead, FlatHead


@dataclass(frozen=True)
class PlainFeatures(Features):
    card = staticmethod(functools.partial(card_features, products=False))
    hand = staticmethod(functools.partial(hand_features, products=False))


class PolicyDeckHead(DeckHead):
    """It learns a policy, from the sum of the embeddings of the cards that it has picked."""

    learns_values: ClassVar[bool] = False
    roles: ClassVar[int] = 0

    def query_after(self, deck: Array, picks_made: Array) -> Array:
        so_far = jnp.concatenate([deck, picks_made[..., None]], axis=-1) / DECK_SIZE
        return self.query(nn.relu(self.deck(so_far)))


class TotalsHead(FlatHead):
    """Scores each action from its source, its target and the totals of what it would change."""

    uses_outcomes: bool = True

    @nn.compact
    def __call__(self, encoding: Encoding, position: Position) -> Array:
        summary, hand, board, lanes = encoding
        if hand is None or board is None or lanes is None:
            return super().__call__(encoding, position)

        layer = functools.partial(dense, dtype=self.dtype)
        source = functools.partial(layer, MATCH_SIZE, gain=0.05)
        target = functools.partial(layer, MATCH_SIZE, gain=0.7)

        cards, attackers = source(name="card")(hand), source(name="attacker")(board)[OWN]
        opponent, creatures = target(name="opponent")(summary), target(name="creature")(board)
        logits = ActionTable(
            end_turn=0,
            summon=cards @ target(name="lane")(lanes).T,
            use_on_opponent=cards @ opponent,
            use_on_creature=jnp.einsum("cm,slpm->cslp", cards, creatures),
            attack_opponent=attackers @ opponent,
            attack_creature=jnp.einsum("lam,ldm->lad", attackers, creatures[ENEMY]),
        )
        if self.uses_outcomes:
            outcomes = outcome_totals(position)
            worth = layer(len(outcomes.end_turn), name="worth", gain=0.02, bias=True)(summary)
            logits = jax.tree.map(lambda match, outcome: match + outcome @ worth, logits, outcomes)
        passing = layer(1, name="pass", gain=0.02, bias=True)(summary)[0]
        return by_number(logits._replace(end_turn=passing))


def outcome_totals(position: Position) -> ActionTable[Array]:
    return preview(position).map(lambda change: _totals(change, position))


def _totals(change: Change, position: Position) -> Array:
    (creatures, *stats), effects = change
    stats = [jnp.clip(stat, -STAT_LIMIT, STAT_LIMIT) / 3 for stat in stats]
    columns = jnp.broadcast_arrays(creatures, *stats, *effect_columns(effects, position))
    return stack_columns(columns)


class TakesFormerKeywords(type):
    """`Network(...)` and its `clone` still take the keywords that once chose its heads."""

    def __call__(cls, *arguments: Any, **named: Any) -> Any:
        def head(name: str) -> Any:
            return named.get(name, getattr(cls, name))

        if "learns_card_values" in named:
            kind = DeckHead if named.pop("learns_card_values") else PolicyDeckHead
            fields = ("features", "width", "sees_curve", "attends_to_pool", "depth")
            named["deck_head"] = kind(**{each: getattr(head("deck_head"), each) for each in fields})
        if "products" in named:
            features = Features() if named.pop("products") else PlainFeatures()
            named |= {name: head(name).clone(features=features) for name in ("critic", "deck_head")}
        if "guesses_hand" in named:
            named["hand_head"] = HandHead() if named.pop("guesses_hand") else None
        if named.keys() & {"uses_outcomes", "values_creatures"}:
            uses = named.pop("uses_outcomes", getattr(head("action_head"), "uses_outcomes", True))
            by_creature = named.pop("values_creatures", head("creature_head")) and uses
            named["action_head"] = TotalsHead(uses_outcomes=uses)
            kept = head("creature_head") or CreatureHead()
            named["creature_head"] = kept if by_creature else None
        for keyword, name, field in (
            ("informs_critic", "critic", "is_privileged"),
            ("bounds_value", "critic", "is_bounded"),
            ("deck_width", "deck_head", "width"),
            ("sees_curve", "deck_head", "sees_curve"),
            ("attends_to_pool", "deck_head", "attends_to_pool"),
        ):
            if keyword in named:
                named[name] = head(name).clone(**{field: named.pop(keyword)})
        return super().__call__(*arguments, **named)
