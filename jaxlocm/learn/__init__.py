"""What every algorithm stands on: self-play, deck learning, the optimiser and `Learner`."""
