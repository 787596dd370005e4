"""Learners as pure functions: their interface, optimisers and advantages, PPO and DQN."""
