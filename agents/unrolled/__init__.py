"""The full-control agent: a few rounds of beamforming whose weights a small network chooses.

- `situation.py` reads an observation into tensors.
- `beamforming.py` has the closed forms that turn the weights into beams and surface coefficients.
- `waves.py` predicts the channel after a move.
- `power_split.py` divides the power between the common and the private streams.
- `network.py` puts these together. It holds all that is learned.

Every tensor has a batch axis in front, which the shapes in comments leave out.
"""
