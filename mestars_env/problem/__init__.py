"""The optimisation problem: the built-in one in plain arrays, and a user's `Problem`, for which torch is loaded."""
