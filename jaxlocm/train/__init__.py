"""Self-play PPO: the compiled update, and the runs that repeat it."""
