"""Pilots, and the estimators that turn them into a channel."""
