"""Solving one cvxpy problem many times. `Problem.solve` spends longer on checks and sparse formats than Clarabel."""

from collections.abc import Mapping
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy import sparse


class ConicForm:
    """cvxpy's cone program for Clarabel, min cᵀx with Ax + s = b, and its linear map from the parameters to A and b.

    The objective must be linear and have no parameters.
    """

    def __init__(self, problem: cp.Problem) -> None:
        for parameter in problem.parameters():
            parameter.value = np.zeros(parameter.shape)
        data, _, _ = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)
        self.cost = data["c"]
        self._cones = dims_to_solver_cones(data["dims"])
        self._shape = data["A"].shape
        self._program = data[cp.settings.PARAM_PROB]
        constraints, variables = self._shape
        self._no_quadratic_cost = sparse.csc_array((variables, variables))

        # cvxpy's map has a row for each entry of [-A, b], column by column. Keep only those that can be other than 0.
        full_map = sparse.coo_array(self._program.A)
        flat_indices, map_rows = np.unique(full_map.row, return_inverse=True)
        map_shape = (len(flat_indices), full_map.shape[1])
        self._to_entries = sparse.csr_array((full_map.data, (map_rows, full_map.col)), shape=map_shape)

        # These say where those entries stand in [-A, b], in the compressed sparse column format.
        entry_columns, self._entry_rows = np.divmod(flat_indices, constraints)
        self._column_starts = np.searchsorted(entry_columns, np.arange(variables + 1))

    def data(self, values: Mapping[int, np.ndarray]) -> tuple[Any, np.ndarray]:
        """Return A and b as `get_problem_data` would give them, for the parameters' `values` by id."""
        parameters = np.ones(self._to_entries.shape[1])  # the last stands for the constants
        for parameter in self._program.parameters:
            first = self._program.param_id_to_col[parameter.id]
            parameters[first : first + parameter.size] = values[parameter.id].ravel(order="F")
        entries = self._to_entries @ parameters

        start_of_b = self._column_starts[-1]
        a_entries = -entries[:start_of_b]
        a_rows = self._entry_rows[:start_of_b]
        a = sparse.csc_array((a_entries, a_rows, self._column_starts), self._shape)
        b = np.zeros(self._shape[0])
        b[self._entry_rows[start_of_b:]] = entries[start_of_b:]
        return a, b

    def solve(self, data: tuple[Any, np.ndarray], options: Mapping[str, Any]) -> Any:
        """Run Clarabel with these settings, and return its own record of the solution."""
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        for name, value in options.items():
            setattr(settings, name, value)
        a, b = data
        solver = clarabel.DefaultSolver(self._no_quadratic_cost, self.cost, a, b, self._cones, settings)
        return solver.solve()

    def value(self, solution: Any, variable: cp.Variable) -> np.ndarray:
        """Return a variable's value. It must be a vector without attributes, since cvxpy replaces other variables."""
        first = self._program.var_id_to_col[variable.id]
        return np.array(solution.x[first : first + variable.size])
