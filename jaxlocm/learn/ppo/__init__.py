"""PPO with a learned deck, and the parts that vary it."""
