"""Attacks on a player, whose wins are lower bounds on how far it can be exploited."""
