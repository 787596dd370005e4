"""The official referee's text: its protocol, records of games, and positions."""
