"""A learner compiled in chunks, over the devices."""

import re

import chex
import jax
import numpy as np
import pytest
from helpers import TINY

import jaxlocm
from jaxlocm.runs import trainer as compiling


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({}, marks=pytest.mark.gpu),
        {"rules": "1.2", "precision": "bfloat16", "relations": True},
    ],
    ids=["1.5", "1.2"],
)
@pytest.mark.slow
@pytest.mark.optimised
def test_it_learns(changes):
    config = jaxlocm.load_config(TINY, games=5000, **changes)
    # Devices wait for each other in every gradient step, which is slow beside another worker.
    trainer = jaxlocm.Trainer(config, jax.devices()[: 1 if changes else 2])
    start = state = trainer.init()
    while not trainer.is_finished(state):
        state, _ = trainer.train_chunk(state, updates=100)

    def win_rate(player):
        return jaxlocm.evaluate(player, "greedy", 1000)

    trained, new = trainer.player(state), trainer.player(start)
    result = win_rate(trained)
    assert result.win_rate > 0.5
    assert result.ci95[0] > win_rate(new).ci95[1]
    assert result.ci95[0] > win_rate(trained.with_decks(new.build_deck)).ci95[1]


def test_chunks_compile_once_move_no_data_and_keep_the_devices_in_step(caplog):
    trainer = jaxlocm.Trainer(jaxlocm.load_config(TINY))
    state = trainer.init()
    with jax.log_compiles(), jax.transfer_guard("disallow"):
        for updates in (1, 7, 2):
            state, metrics = trainer.train_chunk(state, updates)
    assert not caplog.records
    assert state.updates == 10
    assert metrics["steps"] == 2 * 32 * 16
    for leaf in jax.tree.leaves(state.params):
        np.testing.assert_array_equal(*(shard.data for shard in leaf.addressable_shards))
    first, second = (
        np.asarray(shard.data) for shard in state.tables.battles.draw_order.addressable_shards
    )
    assert first.shape == (16, 2, 30)
    assert (first != second).any(axis=(1, 2)).all()


@pytest.mark.slow
def test_the_gpu_preset_lowers_for_accelerators(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # so no CPU layout is chosen
    chunk, arguments = jaxlocm.Trainer(jaxlocm.load_config("gpu")).program()
    exported = jax.export.export(chunk, platforms=["cuda", "tpu"])(*arguments)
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
    needed = compiling.memory_needed(trainer.compile())
    assert needed > sum(leaf.size * 4 for leaf in jax.tree.leaves(trainer.state_shapes.params))
    monkeypatch.setattr(compiling, "memory_per_device", lambda: needed - 1)
    with pytest.raises(jaxlocm.JaxlocmError, match="lower num_envs"):
        jaxlocm.Trainer(trainer.config).init()


def test_minutes_end_the_training_and_lower_its_learning_rate(monkeypatch):
    trainer = jaxlocm.Trainer(jaxlocm.load_config(TINY, minutes=2))
    # The starts and ends of chunks. What comes before and between them is free.
    monkeypatch.setattr(trainer, "now", iter([1000, 1119, 5000, 5001]).__next__)
    state, _ = trainer.train_chunk(trainer.init(), 1)
    assert not trainer.is_finished(state)
    state, metrics = trainer.train_chunk(state, 1)
    assert trainer.is_finished(state)
    assert metrics["learning_rate"] == pytest.approx(trainer.config.learning_rate / 120, rel=1e-3)
    assert not trainer.is_finished(trainer.init())


def test_the_seed_is_a_key():
    config = jaxlocm.load_config(TINY, seed=7)
    seeded, other = jaxlocm.Trainer(config), jaxlocm.Trainer(jaxlocm.load_config(TINY))
    chex.assert_trees_all_equal(seeded.init(), other.init(jax.random.key(7)))
    assert (seeded.init().key != other.init().key).all()


def test_configs_share_a_program_exactly_when_they_differ_only_outside_it():
    def traced(**changes):
        chunk, arguments = jaxlocm.Trainer(jaxlocm.load_config(TINY, **changes)).program()
        return chunk, jax.tree.structure(arguments)

    assert traced(seed=3, clip=0.1, games=9, opponent="greedy") == traced()
    assert traced(epochs=2) != traced()


def test_a_chunk_ends_with_the_update_that_reaches_the_games_asked_for():
    trainer = jaxlocm.Trainer(jaxlocm.load_config(TINY))
    start = trainer.init()
    state, _ = trainer.train_chunk(start, 100, until_games=50)
    before, _ = trainer.train_chunk(start, int(state.updates) - 1)
    assert before.games < 50 <= state.games


def test_a_state_is_given_up_only_when_it_is_donated():
    trainer = jaxlocm.Trainer(jaxlocm.load_config(TINY))
    held = trainer.init()
    before = jax.tree.map(np.array, held.params)
    later, _ = trainer.train_chunk(held, 1)
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves(held))
    chex.assert_trees_all_equal(jax.device_get(held.params), before)
    again, _ = trainer.train_chunk(held, 1, donate=True)
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves(held.optimizer_state))
    chex.assert_trees_all_equal(again.params, later.params)
