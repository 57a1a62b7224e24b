"""The paper's alternating optimisation, with a file per block."""
