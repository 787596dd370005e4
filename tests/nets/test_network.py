import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from designs import DESIGNS, KEY, after_each_action, forward, network_and_weights, pools_of
from helpers import row
from hypothesis import given
from hypothesis import strategies as st

import jaxlocm
from jaxlocm.game.battle import legal_action_mask
from jaxlocm.learn.learner import DeckSamples
from jaxlocm.nets.building import make_network
from jaxlocm.nets.heads import PRIOR, dot, traits
from jaxlocm.nets.network import shapes_of
from jaxlocm.xla.hints import fast_value_and_grad

SET_ENCODERS = ["deep-sets", "set-transformer"]
legal_action_masks = jax.jit(jax.vmap(legal_action_mask))


@functools.cache
def agent(version="1.5", **fields):
    """With large random weights: a new network's logits are too close to 0 to tell apart."""
    network = make_network(jaxlocm.Config(rules=version, width=8, **fields))
    generator = np.random.default_rng(0)
    return network, jax.tree.map(
        lambda leaf: generator.normal(0, 0.25, leaf.shape).astype(np.float32), shapes_of(network)
    )


def observations(count=64):
    states, seen, _, _ = after_each_action("1.5")
    return row((seen, states.battle.enemy_hand), slice(count))


def output_of(design, seen, enemy_hand):
    return forward(*network_and_weights(design), seen, enemy_hand)


# Both set encoders, each with and without relations, and with the heads of creatures and of totals.
@pytest.mark.parametrize(
    "design", ["champion-1.5-v3", "champion-1.5", "relations", "attention", "transformer"]
)
@given(
    hand=st.permutations(range(8)),
    places=st.lists(st.permutations(range(3)), min_size=4, max_size=4),
    lanes=st.permutations(range(2)),
)
def test_reordering_cards_permutes_the_logits_and_keeps_the_value(design, hand, places, lanes):
    seen, enemy_hand = observations()
    legal = seen.legal_action_mask
    seen = seen._replace(legal_action_mask=np.ones_like(legal))
    hand, places = np.array(hand), np.reshape(places, (2, 2, 3))
    slots = 6 * np.arange(2)[:, None, None] + 3 * np.array(lanes)[:, None] + places
    position = seen.position._replace(
        hand=seen.position.hand[:, hand], board=seen.position.board.reshape(-1, 12)[:, slots]
    )
    use_targets = [0, *(1 + slots.ravel())]
    attack_targets = np.column_stack([[0, 0], 1 + places[1]])
    old_number = np.concatenate(
        [
            0,
            1 + 2 * hand[:, None] + lanes,
            17 + 13 * hand[:, None] + use_targets,
            121 + 4 * slots[0][:, :, None] + attack_targets[:, None],
        ],
        axis=None,
    )
    before = output_of(design, seen, enemy_hand)
    after = output_of(design, seen._replace(position=position), enemy_hand[:, hand])
    assert before.logits.std() > 0.5
    assert before.value.std() > 0.05
    rows = np.ones(len(legal), bool)
    if network_and_weights(design)[0].lethal_head:
        # It asks the rules for room, which take a lane for full if its last place is taken.
        rows = np.all(legal_action_masks(position) == legal[:, old_number], axis=1)
    assert rows.mean() > 0.5
    expected = before._replace(logits=before.logits[:, old_number])
    chex.assert_trees_all_close(row(after, rows), row(expected, rows), atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("design", ["champion-1.5-v3", "relations"])
def test_only_legal_actions_have_any_chance_and_only_the_critic_sees_the_other_hand(design):
    seen, enemy_hand = observations()
    output, other = (output_of(design, seen, hand) for hand in (enemy_hand, enemy_hand[::-1]))
    assert not jax.nn.softmax(output.logits)[~seen.legal_action_mask].any()
    chex.assert_trees_all_equal((output.logits, output.value), (other.logits, other.value))
    assert (output.informed_value != other.informed_value).any()


def test_the_creature_head_weighs_each_change_that_playing_the_action_makes():
    network, params = network_and_weights("relations")
    # With no other weight, every creature's traits are worth the same, on either side.
    worth = np.array([1, 2, 3, 5, 7, 11, 13], np.float32)
    params = jax.tree.map(np.zeros_like, params)
    params["lethal_head"]["weights"]["bias"] -= PRIOR
    for layer in ("creature", "lane"):
        params["creature_head"][layer]["bias"][:7] = worth

    total = jax.jit(lambda board: dot(worth, traits(board)).sum(axis=(-3, -2, -1)))
    _, seen, after, _ = row(after_each_action("1.5"), slice(64))
    played = np.asarray(total(after.board) - total(seen.position.board)[:, None])
    logits = forward(network, params, *observations()).logits
    legal = seen.legal_action_mask & (np.arange(145) > 0)
    assert all(played[:, kind][legal[:, kind]].any() for kind in np.s_[1:17, 17:121, 121:])
    np.testing.assert_allclose(logits[legal], played[legal], atol=1e-3)


@pytest.mark.parametrize("shares_weights", [True, False])
def test_only_the_flat_head_has_weights_for_each_action(shares_weights):
    _, params = agent(encoder="mlp-slots", action_head="totals" if shares_weights else "flat")
    for head in ("action_head", "lethal_head"):
        sizes = [leaf.shape[-1] for leaf in jax.tree.leaves(params[head])]
        assert any(size % 145 == 0 for size in sizes) != shares_weights


def test_a_new_network_already_prefers_the_actions_that_win():
    states, _, _, rewards = after_each_action("1.5")
    network, _ = network_and_weights("relations")
    logits = forward(network, network.init_params(KEY), *observations(512)).logits
    chances = np.asarray(jax.nn.softmax(logits))
    wins = rewards[np.arange(512), :, states.current_player] > 0
    can_win = wins[:, 1:].any(axis=1)
    assert can_win.sum() > 10
    assert (chances[can_win, 0] < 0.1 * (chances * wins)[can_win].sum(axis=1)).mean() > 0.9


@pytest.mark.parametrize("mlp", ["papers", "unshared"])
def test_an_mlp_depends_on_the_order(mlp):
    seen, enemy_hand = observations()
    turned = seen._replace(position=seen.position._replace(hand=seen.position.hand[:, ::-1]))
    before, after = (output_of(mlp, each, enemy_hand).value for each in (seen, turned))
    assert np.abs(before - after).mean() > 0.01


def test_the_encoders_are_about_one_size():
    networks = (
        make_network(jaxlocm.Config(encoder=name, decks="random"))
        for name in (*SET_ENCODERS, "mlp")
    )
    sizes = [sum(leaf.size for leaf in jax.tree.leaves(shapes_of(network))) for network in networks]
    assert max(sizes) < 1.25 * min(sizes)


@pytest.mark.parametrize(
    ("deck_input", "sees_draws"), [("mean", False), ("undrawn-mean", True), ("undrawn-set", True)]
)
def test_a_deck_input_is_a_function_of_the_right_set_of_cards(deck_input, sees_draws):
    network, params = agent(encoder="mlp", deck_input=deck_input, decks="random")
    seen, _ = observations()
    value = jax.jit(jax.vmap(lambda seen: network.forward(params, seen).value))
    turned = seen._replace(deck=seen.deck[:, ::-1], undrawn=seen.undrawn[:, ::-1])
    np.testing.assert_allclose(value(turned), value(seen), atol=1e-5)
    assert (value(seen._replace(deck=seen.deck[::-1])) != value(seen)).any()
    assert (value(seen._replace(undrawn=~seen.undrawn)) != value(seen)).any() == sees_draws


def test_the_cpu_layout_gives_attention_the_same_gradient():
    """The tests of the learner compare whole updates of Deep Sets."""
    plain_head = {"action_head": "flat", "outcome_features": False, "lethal_features": False}
    network, params = agent(encoder="set-transformer", relations=True, **plain_head)

    def loss(params, batch):
        output = jax.vmap(network.forward, (None, 0, 0))(params, *batch)
        score = jax.nn.softmax(output.logits) @ jnp.sin(jnp.arange(145)) + output.informed_value
        return score.mean(), ()

    ways = fast_value_and_grad(loss), jax.value_and_grad(loss, has_aux=True)
    mirrored, plain = (jax.jit(way)(params, observations()) for way in ways)
    chex.assert_trees_all_close(mirrored, plain, atol=1e-4, rtol=1e-3)


def test_bfloat16_is_close_to_float32():
    network, params = network_and_weights("relations")
    config = jaxlocm.load_config(
        width=8, decks="random", precision="bfloat16", **DESIGNS["relations"]
    )
    rough = jax.jit(jax.vmap(make_network(config).forward, (None, 0, 0)))(params, *observations())
    assert 0 < np.abs(rough.value - forward(network, params, *observations()).value).mean() < 0.03
    assert rough.logits.dtype == np.float32


@functools.cache
def deck_functions(version, encoder):
    network, params = agent(version, encoder=encoder, deck_curve=True)
    # Through the head's five layers, the whole weights give logits in the hundreds, where
    # float32 cannot tell apart two numbers that differ by 1e-5.
    params = jax.tree.map(lambda weights: 0.7 * weights, params)
    pool = pools_of(network.rules)[0]
    return pool, *(
        jax.jit(functools.partial(f, params)) for f in (network.build_deck, network.pick_log_probs)
    )


@pytest.mark.parametrize("encoder", SET_ENCODERS)
@given(order=st.permutations(range(120)))
def test_the_deck_head_is_equivariant_over_the_pool(encoder, order):
    pool, build, log_probs = deck_functions("1.5", encoder)
    picks, order = np.asarray(build(KEY, pool)[0]), np.array(order)
    reordered = log_probs(pool[order], np.argsort(order)[picks])
    np.testing.assert_allclose(reordered, log_probs(pool, picks)[:, order], 1e-5, 1e-4)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_decks_are_legal_and_scored_as_they_were_sampled(version):
    pool, build, log_probs = deck_functions(version, "deep-sets")
    for key in (None, *jax.random.split(KEY, 5)):
        picks, sampled = jax.device_get(build(key, pool))
        assert (
            np.bincount(picks).max() <= 2
            if version == "1.5"
            else (picks // 3 == np.arange(30)).all()
        )
        np.testing.assert_allclose(log_probs(pool, picks)[np.arange(30), picks], sampled, atol=1e-4)


def test_every_way_to_ask_the_head_of_whole_decks_gives_the_same_picks():
    network, params = network_and_weights("whole")
    pool, offer_logits = pools_of(network.rules)[0], jax.jit(network.offer_logits)
    picks = np.asarray(jax.jit(network.build_deck)(params, None, pool)[0])
    for made in range(30):
        logits = offer_logits(params, pool, pool[picks].only(np.arange(30) < made))
        is_allowed = np.bincount(picks[:made], minlength=120) < 2
        assert np.where(is_allowed, logits, -np.inf).argmax() == picks[made]
    assert np.isfinite(offer_logits(params, pool, pool[picks])).all()
    copies = jax.jit(network.expected_copies)(params, pool, 1e-5, np.zeros(120))
    np.testing.assert_allclose(copies, np.bincount(picks, minlength=120), atol=0.01)


def test_a_card_has_one_value_in_a_games_two_decks_but_an_opponents_deck_is_left_out():
    network, params = network_and_weights("whole")
    pool, own = pools_of(network.rules)[0], np.arange(30)
    picks = np.array([[own, own + 10], [own, own + 20]])
    logits = jax.jit(jax.vmap(network.pick_logits, (None, None, 0)))(params, pool, picks)
    np.testing.assert_allclose(logits[0, 0, 10:], logits[0, 1, :20], 1e-5)
    assert not np.allclose(logits[0, 0], logits[1, 0], 1e-3)

    loss, zeros = jax.jit(jaxlocm.DeckLearning(network, 1, 1, 0.01).loss), np.zeros((1, 2, 30))
    first, second = (
        loss(params, DeckSamples(pool[None], pair[None], zeros, zeros, np.ones(1), np.eye(1, 2)))[0]
        for pair in picks
    )
    assert first == second > 0


@pytest.mark.parametrize("encoder", SET_ENCODERS)
def test_a_drafter_sees_its_picks_so_far_and_no_later_offer(encoder):
    pool, build, log_probs = deck_functions("1.2", encoder)
    picks, chances = build(KEY, pool)
    chex.assert_trees_all_equal(
        row(build(KEY, pool.only(np.arange(90) < 30)), slice(10)), (picks[:10], chances[:10])
    )
    other_start = picks.at[0].set((picks[0] + 1) % 3)
    assert (log_probs(pool, other_start)[20, 60:63] != log_probs(pool, picks)[20, 60:63]).any()
