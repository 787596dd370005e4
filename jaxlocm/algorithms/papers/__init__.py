"""The methods of the two PPO papers, and what they propose. No default run uses them."""
