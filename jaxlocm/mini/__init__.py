"""The small game of the balancing paper: its rules, environment, players and DQN."""
