"""Optimisers that search over layouts with the tracker's ascent."""
