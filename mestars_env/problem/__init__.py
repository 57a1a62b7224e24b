"""The optimisation problem in plain arrays: its rates, objective and legal surfaces, and a differentiable model."""
