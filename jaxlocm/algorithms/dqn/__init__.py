"""Double DQN, on actions or on the ends of a turn."""
