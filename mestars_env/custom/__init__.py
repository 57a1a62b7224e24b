"""A user's own `Problem`: its checks, its score and a general solver. Torch loads only once a problem is used."""
