import itertools

import jax
import numpy as np
import pytest
from designs import after_each_action
from hypothesis import given
from hypothesis import strategies as st

import jaxlocm
from jaxlocm.game.cards import Card
from jaxlocm.nets.features import fight_outcomes, most_spent, opposing_pairs

spend = jax.jit(most_spent)


@given(costs=st.lists(st.integers(0, 12), max_size=8), mana=st.integers(0, 13))
def test_the_most_mana_is_that_of_the_best_set_of_cards(costs, mana):
    hand = Card.of(
        cost=np.pad(np.int32(costs), (0, 8 - len(costs))), present=np.arange(8) < len(costs)
    )
    sets = np.array(list(itertools.product([False, True], repeat=len(costs))), bool, ndmin=2)
    prices = sets @ np.int32(costs)
    prices = np.where(prices <= mana, prices, 0)[:, None]
    expected = (prices * sets).max(axis=0), (prices * ~sets).max(axis=0)
    np.testing.assert_array_equal(np.array(spend(hand, mana))[:, : len(costs)], expected)


def test_a_fight_ends_as_the_attack_does_when_it_is_played():
    states, seen, after, _ = after_each_action("1.5")
    attacks = 121 + np.arange(24).reshape(2, 3, 4)[..., 1:].ravel()
    board = seen.position.board
    gone = board.present[:, None].astype(int) - after.board.present[:, attacks]
    own_losses, enemy_losses = np.moveaxis(gone.sum(axis=(3, 4)), -1, 0)
    outcomes = jax.jit(jax.vmap(lambda board: fight_outcomes(*opposing_pairs(board))))(board)
    kills, dies, both = np.reshape(outcomes, (3, 512, -1))
    legal = states.legal_action_mask[:, attacks]
    assert len(set(zip(kills[legal], dies[legal], strict=True))) == 4
    np.testing.assert_array_equal(enemy_losses[legal], kills[legal])
    np.testing.assert_array_equal(own_losses[legal], dies[legal])
    np.testing.assert_array_equal(both, kills & dies)


def test_the_papers_mlp_refuses_relations():
    with pytest.raises(jaxlocm.JaxlocmError, match="relations needs an encoder of cards"):
        jaxlocm.load_config(encoder="mlp", relations=True)


@pytest.mark.parametrize("encoder", ["deep-sets", "set-transformer", "mlp-slots"])
def test_every_encoder_of_cards_has_weights_for_the_relations(encoder):
    def sizes(relations):
        network = jaxlocm.make_network(jaxlocm.load_config(encoder=encoder, relations=relations))
        parts = jax.eval_shape(network.init_params, jax.random.key(0))
        return {name: sum(x.size for x in jax.tree.leaves(part)) for name, part in parts.items()}

    plain, grown = sizes(False), sizes(True)
    changed = {name for name in grown if grown[name] > plain.get(name, 0)}
    assert changed == {"encoder", "creature_head", "initiative"}
