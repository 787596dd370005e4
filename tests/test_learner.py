"""The compiled training program."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TINY

import jaxlocm
from jaxlocm.game.state import Hero, Position
from jaxlocm.train import trainer as trainer_module
from jaxlocm.train.advantages import advantages, credit_draws
from jaxlocm.train.reserve import Build


def column(*values):
    return jnp.array(values)[:, None]


def test_advantages_stop_at_the_end_of_a_game_and_skip_waiting_steps():
    steps = SimpleNamespace(
        value=column(0.2, -0.4, 0.9, 0.1, 0.5),
        reward=column(0, -1, 0, 0, 0),
        ended=column(False, True, True, False, False),
        played=column(True, True, False, True, True),
        by_learner=None,
    )
    expected = [(0.9 * -0.4 - 0.2) + 0.9 * 0.5 * -0.6, -1 + 0.4, 0, 0.9 * 0.5 - 0.1]
    np.testing.assert_allclose(
        advantages(steps, discount=0.9, trace=0.5)[:, 0], expected, atol=1e-6
    )


def test_a_card_is_credited_from_the_step_that_drew_it():
    me, enemy = Hero.of(deck_size=column(20, 17, 25, 24)), Hero.of(deck_size=column(19, 20, 25, 25))
    steps = SimpleNamespace(
        observation=SimpleNamespace(
            position=Position(me, enemy, None, None, turn=column(8, 9, 0, 1))
        ),
        game=column(0, 0, 1, 1),
        ended=column(False, True, False, False),
        value=column(0.0, 0.0, 0.25, 0.0),
    )
    builds = Build(None, None, None, None, credit=jnp.zeros((2, 2, 30)))
    expected = np.zeros((2, 2, 30))
    expected[0, 1, 11:13] = 1  # drawn by the first game's second seat
    expected[1, :, :5] = 3.25  # the next game's opening hands
    expected[1, 1, 5] = 3
    np.testing.assert_array_equal(
        credit_draws(builds, steps, column(1.0, 2.0, 3.0)).credit, expected
    )


@pytest.mark.parametrize(
    "changes", [{}, {"rules": "1.2"}, {"decks": "inspirai", "precision": "bfloat16"}], ids=str
)
def test_it_learns(changes):
    trainer = jaxlocm.Trainer(config := jaxlocm.load_config(TINY, games=5000, **changes))
    start = state = trainer.init()
    while not trainer.is_finished(state):
        state, _ = trainer.train_chunk(state, updates=100)

    def win_rate(player):
        decks = None if config.learns_decks else config.decks
        return jaxlocm.evaluate(player, "greedy", 1000, rules=config.rules, decks=decks)

    trained, new = trainer.player(state), trainer.player(start)
    result = win_rate(trained)
    assert result.win_rate > 0.5
    assert result.ci95[0] > win_rate(new).ci95[1]
    if config.learns_decks:
        assert result.ci95[0] > win_rate(trained.with_decks(new.build_deck)).ci95[1]


def test_chunks_compile_once_move_no_data_and_keep_the_devices_in_step(caplog):
    trainer = jaxlocm.Trainer(jaxlocm.load_config(TINY))
    state = trainer.init()
    with jax.log_compiles(), jax.transfer_guard("disallow"):
        for updates in (1, 3, 2):
            state, metrics = trainer.train_chunk(state, updates)
    assert not caplog.records
    assert state.updates == 6
    assert 0.8 * 2 * 32 * 16 < metrics["steps"] <= 2 * 32 * 16
    for leaf in jax.tree.leaves(state.params):
        np.testing.assert_array_equal(*(shard.data for shard in leaf.addressable_shards))
    first, second = (
        np.asarray(shard.data) for shard in state.states.battle.draw_order.addressable_shards
    )
    assert first.shape == (16, 2, 30)
    assert (first != second).any(axis=(1, 2)).all()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_gpu_preset_lowers_for_accelerators(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # so no CPU layout is chosen
    chunk, arguments = jaxlocm.Trainer(jaxlocm.load_config("gpu")).program()
    exported = jax.export.export(chunk, platforms=[platform])(*arguments)
    text = exported.mlir_module()
    assert exported.nr_devices == 2
    assert all(
        operation in text for operation in ("stablehlo.while", "stablehlo.all_reduce", "bf16>")
    )
    assert not re.findall("callback|infeed|outfeed|stablehlo.send|stablehlo.recv|inlineable", text)
    # Below the traced program, attributes and JAX's own counter for a scan may be i64.
    values = re.sub(r"\w+ = dense<[^>]*> : tensor<[^>]*>", "", text)
    assert not re.findall(r"f64>|\dxu?i64>", values)
    traced = str(chunk.trace(*arguments).jaxpr)
    assert "i32[" in traced
    assert not re.findall(r"\b[iufc]64\[", traced)


def test_a_config_that_cannot_fit_is_refused(monkeypatch):
    trainer = jaxlocm.Trainer(jaxlocm.load_config(TINY))
    needed = trainer_module.memory_needed(trainer.compile())
    assert needed > sum(leaf.size * 4 for leaf in jax.tree.leaves(trainer.state_shapes.params))
    monkeypatch.setattr(trainer_module, "memory_per_device", lambda: needed - 1)
    with pytest.raises(jaxlocm.JaxlocmError, match="lower num_envs"):
        jaxlocm.Trainer(trainer.config).init()
