"""The one way from designs to their score. Start with `score.py`. None of it shares code with a solver."""
