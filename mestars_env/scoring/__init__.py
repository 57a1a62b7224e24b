"""From designs to their score. Start with `score.py`. Nothing here shares code with a solver."""
