"""Solving many instances so that nothing is lost: the store, the runner and the run folder."""
