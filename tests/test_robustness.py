"""What must hold whatever the input: readers, checkpoints and the engine's invariants."""

import functools
import json
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import ROOT, SAVED_RUN
from hypothesis import given
from hypothesis import strategies as st

import jaxlocm
from jaxlocm.card_files.cards import stat_ranges
from jaxlocm.game.arrays import fold_in, sample
from jaxlocm.game.cards import as_cards
from jaxlocm.game.rules import LOCM_15, GivenCard, Kind
from jaxlocm.storage.locations import find_checkpoint


@pytest.mark.slow
def test_readers_give_a_result_or_our_own_error():
    done = subprocess.run([sys.executable, ROOT / "tests/fuzz.py", "150"], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-3000:]


def test_odd_paths_are_named(refused, tmp_path):
    (loop := tmp_path / "loop").symlink_to(loop)
    assert "symbolic links" in refused("train", loop)
    assert "is not a file of games" in refused("watch", loop)
    assert "not UTF-8" in refused("train", "--cards", "\udcff.csv", "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_checkpoint_cannot_run_code(refused, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxlocm.system.backend.all_cards", list)  # it asks NVIDIA's driver
    events, watching = [], True
    suspect = "pickle.find_class", "subprocess.Popen", "os.system"
    jaxlocm.load_player(SAVED_RUN)  # libraries may do such things as they are imported
    sys.addaudithook(lambda event, _: watching and event in suspect and events.append(event))
    try:
        jaxlocm.load_player(SAVED_RUN)
        run = shutil.copytree(SAVED_RUN, tmp_path / "run")
        manifest = find_checkpoint(run) / "checkpoint.json"
        for path in (manifest, run / "config.toml"):
            path.write_text(path.read_text().replace('"random"', '"cmd:true"'))
        assert "unknown player 'cmd:true'" in refused("train", "--resume", "--out", run)
        saved = json.loads(manifest.read_text())
        manifest.write_text(
            json.dumps(saved | {"config": saved["config"] | {"encoder": "os:abort"}})
        )
        assert "unknown encoder 'os:abort'" in refused("evaluate", run, "random")
    finally:
        watching = False
    assert not events


@st.composite
def extreme_cards(draw):
    """Within the limits on users' cards, and mostly at them."""

    def within(low, high):
        return draw(st.sampled_from([low, high, min(max(0, low), high), (low + high) // 2]))

    kind = draw(st.sampled_from([Kind.CREATURE, Kind.CREATURE, Kind.GREEN, Kind.RED, Kind.BLUE]))
    stats = {name: within(*ends) for name, ends in stat_ranges(kind, LOCM_15.card_limits).items()}
    effects = {"own_health": within(-1, 31), "enemy_health": within(-1, 31), "draw": within(0, 15)}
    return GivenCard(kind, keywords=draw(st.integers(0, 63)), area=within(0, 2), **stats, **effects)


@functools.partial(jax.jit, static_argnums=0)
def random_steps(env, state, key):
    def step(state, number):
        state = env.step(state, sample(fold_in(key, number), state.legal_action_mask))
        return state, state

    return jax.lax.scan(step, state, np.arange(512))


def whole_game(env, cards, seed):
    decks = as_cards(np.resize(cards, (2, 30, 9))).replace(id=np.arange(60).reshape(2, 30))
    state, parts = env.start(jax.random.key(seed), decks), []
    while not state.terminated:
        assert len(parts) < 200
        state, states = random_steps(env, state, jax.random.key(seed + len(parts)))
        parts.append(states)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
@given(cards=st.lists(extreme_cards(), min_size=1, max_size=6), seed=st.integers(0, 999))
def test_random_play_with_any_cards_keeps_the_invariants(version, cards, seed):
    cards = [card._replace(area=0) for card in cards] if version == "1.2" else cards
    states = whole_game(jaxlocm.make(f"locm-{version}", "random"), cards, seed)
    position, order = states.battle.position, states.battle.draw_order[0]
    assert not states.illegal_action.any()
    assert sorted(states.rewards.sum(axis=0)) == [-1, 1]
    assert (position.hand.present.sum(axis=-1) == position.me.hand_size).all()
    assert ((position.board.defense > 0) == position.board.present).all()
    assert (position.board.attack >= 0).all()
    assert (position.me.mana <= position.me.max_mana).all()

    for seat in (0, 1):
        own = jax.tree.map(lambda leaf, seat=seat: leaf[position.seat == seat], position)
        ids = 30 * seat + order[seat]
        in_deck = np.arange(30) >= 30 - own.me.deck_size[:, None]
        in_hand = ((own.hand.id[..., None] == ids) & own.hand.present[..., None]).sum(axis=1)
        side = own.board[:, 0]
        on_board = ((side.id[..., None] == ids) & side.present[..., None]).sum(axis=(1, 2))
        # Each card is in one place, and goes only from deck to hand to board to nowhere.
        assert (in_deck + in_hand + (on_board > 0) <= 1).all()
        assert (in_hand.sum(axis=1) == own.me.hand_size).all()
        assert (on_board.sum(axis=1) == side.present.sum(axis=(1, 2))).all()
        assert (on_board <= 2).all()
        assert (np.diff(3 * in_deck + 2 * in_hand + (on_board > 0), axis=0) <= 0).all()


def test_nothing_overflows_in_a_game_of_the_greatest_healing():
    healer = GivenCard(Kind.BLUE, 0, 0, 0, 0, own_health=31, enemy_health=31, draw=0, area=0)
    position = whole_game(jaxlocm.make("locm-1.5", "random"), [healer], 0).battle.position
    assert position.me.health.max() > 1000
    assert position.turn[-1] > 200
    assert (np.diff(position.turn) >= 0).all()
    assert np.abs(np.diff(position.me.health + position.enemy.health)).max() <= 62
