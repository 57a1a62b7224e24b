"""The environment in which an action sets the whole design. It is plain NumPy, so nothing has to be compiled."""
