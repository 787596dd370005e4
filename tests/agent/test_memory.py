"""An agent with the history and a carry knows the same wherever it plays.

Each place is compared with one reference: `Agent.step`, called move by move in a plain environment,
which unlike training and matches also asks for forced passes.
"""

import functools
import re

import chex
import jax
import numpy as np
import pytest
from counting import without_matches
from helpers import TINY, json_lines, row

import jaxlocm
from jaxlocm.arena.match import match_key
from jaxlocm.arena.outside import Referee
from jaxlocm.bot.programs import Programs
from jaxlocm.bot.responder import Responder
from jaxlocm.config.names import trained_agent
from jaxlocm.env.environment import at_battle_start
from jaxlocm.game.battle import keeping_plays, start_battle
from jaxlocm.game.rules import LOCM_15
from jaxlocm.learn.ppo import Batch, Sequences, unrolled
from jaxlocm.nets.network import shapes_of
from jaxlocm.referee.messages import read_turns
from jaxlocm.referee.records import deck_turns, definition_of, pool_of, table_for
from jaxlocm.storage.checkpoints import open_checkpoint, read_arrays
from jaxlocm.ui.analyst import Analyst, Calibration
from jaxlocm.ui.play import Sitting

pytestmark = pytest.mark.filterwarnings("ignore:these settings have no effect")
KEY = jax.random.key(0)
ENV = jaxlocm.make("locm-1.5", "random", history=True)
PLAIN_HEAD = {"action_head": "flat", "outcome_features": False}  # which is quick to compile
CONFIG = jaxlocm.load_config(TINY, history=True, memory="gru", **PLAIN_HEAD)


def agent_of(config):
    """With large random weights, so that the past changes its moves."""
    network, chance = jaxlocm.make_network(config), np.random.default_rng(0)
    shapes = shapes_of(network)
    params = jax.tree.map(lambda leaf: chance.normal(0, 0.25, leaf.shape).astype("f4"), shapes)
    return jaxlocm.Agent(config, network, params)


@pytest.fixture(scope="module")
def agent():
    return agent_of(CONFIG)


@pytest.fixture(scope="module")
def saved(agent, tmp_path_factory):
    agent.save(path := tmp_path_factory.mktemp("memory") / "agent")
    return str(path)


class Reference:
    def __init__(self, agent, state):
        self.agent, self.state, self.carries = agent, state, [agent.network.first_carry()] * 2

    @classmethod
    def of(cls, agent, record):
        game = definition_of(record)
        state = table_for(game).state
        battle = keeping_plays(state.battle)._replace(pool=pool_of(game))
        return cls(agent, state._replace(battle=battle))

    @property
    def seat(self):
        return int(self.state.current_player)

    @property
    def must_pass(self):
        return self.state.legal_action_mask.sum() == 1

    def play(self, action):
        """Gives the logits that stood before the action."""
        seen = ENV.observe_with_clues(self.state)
        self.carries[self.seat], output = self.agent.step(self.carries[self.seat], seen)
        self.state = ENV.step(self.state, int(action))
        return np.asarray(output.logits)


def likeliest_and_played(agent, record, seat):
    game, pairs = Reference.of(agent, record), []
    for action in jaxlocm.decisions(record).actions:
        mover, logits = game.seat, game.play(action)
        pairs += [(logits.argmax(), action)] * (mover == seat)
    return np.transpose(pairs)


@functools.cache
def midgame():
    state, chance = ENV.init(KEY), np.random.default_rng(1)
    while state.battle.position.turn < 9 or state.legal_action_mask.sum() < 4:
        state = ENV.step(state, chance.choice(np.flatnonzero(state.legal_action_mask)))
    return state, jax.device_get(ENV.observe_with_clues(state))


def test_the_logits_depend_on_the_carry_the_pool_and_the_order_of_the_plays(agent):
    (_, seen), first = midgame(), agent.network.first_carry()
    carry, output = agent.step(first, seen)
    cards, turns = seen.plays
    order = np.arange(60)
    order[[0, cards.present.sum() - 1]] = order[[cards.present.sum() - 1, 0]]
    for other in (
        (carry, seen),
        (first, seen._replace(pool=seen.pool[np.arange(120) // 2])),
        (first, seen._replace(plays=seen.plays._replace(cards=cards[order]))),
        (first, seen._replace(plays=seen.plays._replace(turns=turns ^ cards.present))),
    ):
        assert np.abs(agent.step(*other)[1].logits - output.logits).max() > 1e-3


def test_reordering_the_hand_the_lanes_and_the_pool_only_permutes_the_logits():
    agent = agent_of(jaxlocm.load_config(TINY, history=True, memory="gru", decks="random"))
    (_, seen), carry = midgame(), np.linspace(-1, 1, 16, dtype="f4")
    seen = seen._replace(legal_action_mask=np.ones(145, bool))
    position = seen.position
    turned = position._replace(hand=position.hand[::-1], board=position.board[:, ::-1])
    targets = np.r_[0, 1 + np.arange(12).reshape(2, 2, 3)[:, ::-1].ravel()]
    summons, uses, attacks = np.split(np.arange(1, 145), [16, 120])
    parts = 0, summons[::-1], uses.reshape(8, 13)[::-1, targets], attacks.reshape(2, 12)[::-1]
    kept, before = agent.step(carry, seen)
    after = agent.step(carry, seen._replace(position=turned, pool=seen.pool[::-1]))
    expected = kept, before._replace(logits=before.logits[np.concatenate(parts, axis=None)])
    assert before.logits.std() > 0.5
    chex.assert_trees_all_close(after, expected, atol=2e-4, rtol=1e-4)


def test_no_hidden_card_reaches_the_logits_or_the_carry(agent):
    (state, seen), first = midgame(), agent.network.first_carry()
    other = ENV.sample_state(KEY, seen)
    step = jax.jit(agent.network.step)
    (carry, output), (other_carry, other_output) = (
        step(agent.params, first, ENV.observe_with_clues(each), each.battle.enemy_hand)
        for each in (state, other)
    )
    chex.assert_trees_all_equal((carry, *output[:2]), (other_carry, *other_output[:2]))
    assert output.informed_value != other_output.informed_value


@pytest.mark.slow
def test_training_plays_and_learns_with_the_same_knowledge(agent):
    learner = jaxlocm.make_learner(CONFIG)
    shapes = jax.eval_shape(learner.init, KEY)
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    tables = state.tables._replace(ended=~state.tables.ended)
    state, play = state._replace(params=agent.params, tables=tables), jax.jit(learner.play)
    rollouts = []
    for _ in range(8):
        state, trajectory = jax.device_get(play(state))
        rollouts.append((state.tables, trajectory))

    first, forced = rollouts[0][0], 0
    for table in range(3):
        battle, pool = row((first.battles, first.decks.pool), table)
        battle = jax.jit(start_battle, static_argnums=0)(LOCM_15, battle.decks, battle.draw_order)
        game = Reference(agent, jax.jit(at_battle_start)(keeping_plays(battle)._replace(pool=pool)))
        moves = [
            row((each.action, each.extras, each.sign, each.next_extras.carry), (time, table))
            for _, each in rollouts
            for time in np.flatnonzero(each.played[:, table])
        ]
        for action, extras, sign, next_carry in moves:
            np.testing.assert_allclose(extras.carry, game.carries[game.seat], atol=1e-4)
            log_prob = jax.nn.log_softmax(game.play(action))[action]
            assert log_prob == pytest.approx(extras.log_prob, abs=1e-3)
            if sign == 0:
                assert not next_carry.any()
                break
            if action and game.must_pass:
                forced += 1
                game.play(0)
        assert sign == 0
    assert forced > 10

    # The update recomputes those carries, through changes of seat and the ends of games.
    trajectory = max((each for _, each in rollouts), key=lambda each: each.games.sum())
    extras = trajectory.extras
    moves = Batch(trajectory.observation, extras.enemy_hand, *[extras.value] * 5, extras.carry)
    sequences = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), Sequences(moves, trajectory.sign))
    batch, output = jax.jit(functools.partial(unrolled, agent.network))(agent.params, sequences)
    assert set(trajectory.sign.ravel()) == {-1, 0, 1}
    np.testing.assert_allclose(output.informed_value, batch.target, atol=1e-4)


@pytest.mark.slow
def test_a_match_the_bot_and_the_analyst_have_the_same_knowledge(agent, saved, cli, tmp_path):
    assert cli("evaluate", saved, "random", "--games", 4, "--record", tmp_path / "games")[0] == 0
    responder = Responder(Programs(saved))
    for number, record in enumerate(json_lines(tmp_path / "games")):
        likeliest, played = likeliest_and_played(agent, record, seat := number % 2)
        np.testing.assert_array_equal(likeliest, played)
        for turn in deck_turns(definition_of(record), seat):
            responder.answer(turn)
        for turn in record["turns"][seat::2]:
            answer = responder.answer(last := next(read_turns(turn["input"])))
            assert answer.split(";")[:-1] == [each for each in turn["actions"] if each != "PASS"]
    with pytest.raises(jaxlocm.JaxlocmError, match="send it every turn"):
        Responder(Programs(saved)).answer(last)

    steps = Analyst("agent", agent, Calibration(0, 1, 0)).follow(definition_of(record))[:-1]
    advised = [step.log_policy.argmax() for step in steps if step.position.seat == seat]
    assert advised == played.tolist()


def test_a_refereed_game_has_the_same_knowledge(agent):
    players = agent.player(), jaxlocm.load_player("random")
    record = Referee(LOCM_15, players, match_key(0)).play(0).record
    np.testing.assert_array_equal(*likeliest_and_played(agent, record, seat=0))


def test_a_hint_follows_the_game_however_often_it_is_asked_for(agent):
    sitting = Sitting(LOCM_15, jaxlocm.load_player("random"), "random", agent.player(), KEY)
    view = sitting.view()
    for verb in ("suggest", "start"):
        view = sitting.request(view["step"], verb)
    carry, chance = agent.network.first_carry(), np.random.default_rng(0)
    for move in range(8):
        state = sitting._state
        battle = state.battle._replace(pool=sitting._deal.pool)
        carry, output = agent.step(carry, ENV.observe_with_clues(state._replace(battle=battle)))
        for _ in range(move % 3):
            view = sitting.request(view["step"], "hint")
            assert view["hint"] == output.logits.argmax()
        action = int(chance.choice(np.flatnonzero(state.legal_action_mask)))
        view = sitting.request(view["step"], "move", action)
        np.testing.assert_allclose(sitting._adviser._memory, carry, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"search": 4}, {"search": 4, "reply": 2}], ids=str)
def test_a_search_ends_each_turn_with_the_carry_of_playing_it_move_by_move(agent, options):
    """That carry has read the root, and every later position with the line's own plays."""
    player, game = agent.player(**options), Reference(agent, ENV.init(KEY))
    act, plans, imagined = jax.jit(player.act), [player.memory] * 2, set()
    while game.state.battle.position.turn < 10:
        seat = game.seat
        action, plans[seat] = act(KEY, ENV.observe_with_clues(game.state), plans[seat])
        game.play(action)
        own, theirs = plans[seat].memory if "reply" in options else (plans[seat].memory, None)
        if action == 0:
            np.testing.assert_allclose(own, game.carries[seat], atol=1e-4)
            imagined.add(np.asarray(theirs).tobytes())
    assert not game.state.terminated
    assert game.state.battle.plays.cards.present.sum() > 5
    assert len(imagined) > 4 or "reply" not in options


@pytest.mark.slow
def test_a_run_against_its_frozen_copies_resumes_bit_for_bit(cli, tmp_path, monkeypatch):
    without_matches(monkeypatch)
    flags = "--history", "true", "--memory", "gru", "--decks", "random", "--learning-rate-decay", 0
    flags += "--refresh-games", 20, "--frozen-share", 0.5
    flags += "--action-head", "flat", "--outcome-features", "false", "--optimizer", "adam"
    for name, games in (("whole", 120), ("halves", 50)):
        assert cli("train", TINY, *flags, "--games", games, "--out", tmp_path / name)[0] == 0
    stopped = jaxlocm.load_agent(tmp_path / "halves")
    assert cli("train", "--resume", "--games", 120, "--out", tmp_path / "halves")[0] == 0
    whole, halves = (
        read_arrays(open_checkpoint(trained_agent(tmp_path / name))) for name in ("whole", "halves")
    )
    chex.assert_trees_all_equal(whole, halves)
    assert whole["tables.memories.0"].any()
    assert whole["tables.memories.1"].any()
    for part, layer in (("memory", "from_carry"), ("history_input", "pool")):
        earlier = stopped.params[part][layer]["kernel"]
        assert np.abs(whole[f"params.{part}.{layer}.kernel"] - earlier).max() > 1e-3


def test_it_is_never_run_on_less_than_it_learned_with(agent):
    (state, seen), first = midgame(), agent.network.first_carry()
    deck, other = TINY.with_name("deck.csv"), type("Other", (jaxlocm.Learner,), {})
    for words, call in {
        "call step": lambda: agent.apply(seen),
        "network.first_carry()": lambda: agent.network.forward(agent.params, seen),
        "shapes of first_carry()": lambda: agent.step(None, seen),
        "history=True": lambda: agent.step(first, ENV.observe(state)),
        "--decks FILE.csv": lambda: jaxlocm.evaluate(agent, "random", 2, decks=deck),
        "does not support memory": lambda: other.create(CONFIG),
        "memory needs the algorithm ppo": lambda: jaxlocm.load_config("dqn", memory="gru"),
        "history needs the algorithm ppo": lambda: jaxlocm.load_config("dqn", history=True),
    }.items():
        with pytest.raises(jaxlocm.JaxlocmError, match=re.escape(words)):
            call()


def test_fine_tuned_on_given_decks_it_needs_no_pool_and_ignores_any(saved):
    config = jaxlocm.load_config(TINY, init=saved, decks=str(TINY.with_name("deck.csv")))
    learner = jaxlocm.make_learner(config)
    assert learner.inherited_params.keys() >= {"memory", "history_input"}
    network, (_, seen) = learner.network, midgame()
    step = functools.partial(network.step, learner.inherited_params, network.first_carry())
    outputs = jax.jit(lambda: (step(seen), step(seen._replace(pool=None))))()
    chex.assert_trees_all_equal(*outputs)


@pytest.mark.parametrize(
    "fields",
    [
        {"encoder": "set-transformer", "precision": "bfloat16", "rules": "1.2"},
        {"encoder": "mlp-shuffled", "shaping": "coac", "hand_weight": 0.1, "sample_share": 1},
    ],
    ids=range(2),
)
def test_other_designs_trace_with_both(fields):
    fields = fields | PLAIN_HEAD
    config = jaxlocm.load_config(TINY, history=True, memory="gru", decks="random", **fields)
    learner = jaxlocm.make_learner(config)
    state = jax.eval_shape(learner.init, KEY)
    after, _ = jax.eval_shape(learner.update, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(after.tables, state.tables)
    assert after.params.keys() >= {"memory", "history_input"}


@pytest.mark.slow
def test_a_data_set_has_its_moves_and_says_that_it_has_no_logits(agent):
    data = jaxlocm.collect_dataset(agent, games=2)
    assert np.isnan(data["logits"]).all()
    assert not data["has_logits"].any()
    assert not data["games.forfeited"].any()
