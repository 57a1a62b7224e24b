"""The convex subproblems of the alternating optimisation, and the solvers behind their one seam."""
