"""A training loop to copy and change. It has no run folder, validation or checkpoints.

python examples/train.py [PRESET_OR_FILE [FOLDER_TO_SAVE_IN]]
"""

import sys

import jaxlocm

config = jaxlocm.load_config(*sys.argv[1:2])
jaxlocm.configure_jax(config.num_envs)

trainer = jaxlocm.Trainer(config)
state = trainer.init()
while not trainer.is_finished(state):
    # One compiled call: dealing, deck building, rollouts and several PPO updates.
    state, metrics = trainer.train_chunk(state)
    print(f"{int(state.games):>9,} games, value loss {metrics['value_loss']:.3f}")

if sys.argv[2:]:
    trainer.agent(state).save(sys.argv[2])

decks = None if config.learns_decks else config.decks
result = jaxlocm.evaluate(
    trainer.player(state), config.opponent, config.test_games, rules=config.rules, decks=decks
)
print(f"Win rate against {config.opponent}: {result}")
