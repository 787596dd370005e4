"""Games as named arrays, for imitation and offline learning."""
