"""The optimisation problem as the exact evaluator states it: its rates, its objective and its legal surfaces."""
