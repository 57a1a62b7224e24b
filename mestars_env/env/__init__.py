"""The Gymnasium environment, single and batched, on one compiled kernel."""
