"""Users' own Stable-Baselines3 models, saved or live, as agents."""
