"""What an action does: batches of episodes, and the compiled step behind them."""
