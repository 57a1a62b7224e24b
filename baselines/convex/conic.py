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
        data = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)[0]
        self.cost, self._cones, self._shape = data["c"], dims_to_solver_cones(data["dims"]), data["A"].shape
        self._no_quadratic = sparse.csc_array((len(self.cost), len(self.cost)))
        self._program = data[cp.settings.PARAM_PROB]
        tensor = sparse.coo_array(self._program.A)  # a row for each entry of [-A, b], column by column
        places, rows = np.unique(tensor.row, return_inverse=True)
        self._map = sparse.csr_array((tensor.data, (rows, tensor.col)), shape=(len(places), tensor.shape[1]))
        columns, self._rows = np.divmod(places, self._shape[0])
        self._starts = np.searchsorted(columns, np.arange(len(self.cost) + 1))

    def data(self, values: Mapping[int, np.ndarray]) -> tuple[Any, np.ndarray]:
        """A and b as `get_problem_data` would give them, for `values` by parameter id."""
        parameters = np.ones(self._map.shape[1])  # the last stands for the constants
        for parameter in self._program.parameters:
            first = self._program.param_id_to_col[parameter.id]
            parameters[first : first + parameter.size] = values[parameter.id].ravel(order="F")
        entries, end, offsets = self._map @ parameters, self._starts[-1], np.zeros(self._shape[0])
        offsets[self._rows[end:]] = entries[end:]
        return sparse.csc_array((-entries[:end], self._rows[:end], self._starts), self._shape), offsets

    def solve(self, data: tuple[Any, np.ndarray], options: Mapping[str, Any]) -> Any:
        """Clarabel's own solution record."""
        settings = clarabel.DefaultSettings()
        for name, value in {"verbose": False, "max_threads": 1, **options}.items():
            setattr(settings, name, value)
        return clarabel.DefaultSolver(self._no_quadratic, self.cost, *data, self._cones, settings).solve()

    def value(self, solution: Any, variable: cp.Variable) -> np.ndarray:
        """Of a vector without attributes; cvxpy replaces other variables."""
        first = self._program.var_id_to_col[variable.id]
        return np.array(solution.x[first : first + variable.size])
