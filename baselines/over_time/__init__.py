"""Optimisers where users move."""
