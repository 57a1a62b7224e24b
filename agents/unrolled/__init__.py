"""The full-control agent: a few rounds of beamforming whose weights a small network chooses."""
