"""The built-in algorithms, which use no more of `learn` than one of a user does."""
