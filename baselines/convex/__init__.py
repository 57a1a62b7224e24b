"""The convex subproblems of the alternating optimisation, and two solvers for them.

programs.py states the subproblems and the `Solver` interface. reference.py solves them with cvxpy and Clarabel, and
fast.py with the methods in interior_point.py and cutting_plane.py.
"""
