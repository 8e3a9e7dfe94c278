"""The quick way to the optimum when the sensors are few.

Each customer has one (pseudo-)measurement, so a Gauss-Newton step needs only a system of the size of the
other sensors: (H D Hᵀ + R) Δλ = residual, then Δx = D Hᵀ Δλ. That system takes H at a typical load
and is factored once a step. The residuals and the gradient are exact, by a sweep through the network and
one back, so the iteration ends on the true optimum. A step that converges slowly is left to the general
solver.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimator.arrays import Complexes, Floats, Ints
from estimator.bcse.equations import Equations
from estimator.bcse.gauss_newton import Wiring
from estimator.bcse.measurements import LoadPrior, Telemetry
from estimator.bcse.sensitivity import by_injection, by_load, source_modes
from estimator.bcse.sensor_layout import Sensors
from estimator.bcse.sweep_kernels import Linear, Rows, Triangles, iterate, scratch_sizes
from estimator.linalg.multifrontal_plan import Plan, turn_of
from estimator.linalg.simd import Workspace
from estimator.network import Network


def pays(equations: Equations, plan: Plan) -> bool:
    """Whether sweeps cost less than the sparse solver. They need reciprocity, and no metered regulator."""
    dense = len(equations.sensors) ** 2 * equations.power.size / 2
    general = (plan.pivots * np.diff(plan.start) ** 2).sum() / 2 + len(plan.term_weight)
    admittance = equations.network.admittance()
    reciprocal = (abs(admittance - admittance.T) > 1e-9 * abs(admittance)).nnz == 0
    return bool(reciprocal and len(equations.sensors.current_terms) == 1 and dense < 2 * general)


class Sweeps:
    """The tables that the sweeps share: the fixed Jacobian, and the network's factors at each setting."""

    def __init__(self, equations: Equations, wiring: Wiring, plan: Plan) -> None:
        self.network, self.wiring = equations.network, wiring
        self._order = np.argsort(turn_of(plan)[equations.voltage[:, 0]])  # leaves first, and near in memory
        modes = source_modes(self.network)
        jacobian = _reference_jacobian(equations.sensors, modes)
        self._scratch = Workspace(scratch_sizes(len(self.network.nodes), *jacobian.shape))
        self.linear = Linear(
            jacobian=jacobian,
            transposed=jacobian.T.copy(),
            through=_rows(equations.sensors.current_terms[0]),
            source=source_rows(self.network),
        )
        self._triangles = lru_cache(maxsize=1024)(self._factor)

    def _factor(self, settings: bytes) -> Triangles:
        return triangles(
            self.network.admittance(np.frombuffer(settings))[self._order][:, self._order], self._order
        )

    def solve(
        self,
        loads: LoadPrior,
        telemetry: Telemetry,
        directions: Floats,
        voltage_v: Complexes,
        power: Floats,
        tolerance_pu: float,
        iterations: Ints,
    ) -> None:
        """Fill in ``voltage_v``, ``power`` and ``iterations`` at the steps that converge."""
        groups: dict[bytes, list[int]] = {}
        for step, settings in enumerate(telemetry.settings.astype(float).round(13)):
            groups.setdefault(settings.tobytes(), []).append(step)
        given = [loads.std.reshape(power.shape), telemetry.value, telemetry.std]
        load_std, value, std = (np.require(array, float, ["C", "W"]) for array in given)
        for key, steps in groups.items():
            tables = (self.wiring, self.linear, self._triangles(key), self._scratch.arrays)
            iterate(
                *tables,
                np.array(steps),
                load_std,
                value,
                std,
                directions,
                voltage_v.view(float),
                power,
                tolerance_pu,
                iterations,
            )


def triangles(admittance: sparse.csc_array, order: Ints, ordering: str = "NATURAL") -> Triangles:
    """The factors of a nodal matrix whose rows and columns are the nodes in this ``order``."""
    lu = splu(
        admittance.tocsc(), permc_spec=ordering, diag_pivot_thresh=0.01, options={"SymmetricMode": True}
    )
    return Triangles(
        lower=_rows(sparse.tril(lu.L, -1, format="csr")),
        upper=_rows(sparse.triu(lu.U, 1, format="csr")),
        inverse_diagonal=1 / lu.U.diagonal(),
        row_of=order[np.argsort(lu.perm_r)],
        node_of=order[np.argsort(lu.perm_c)],
    )


def source_rows(network: Network) -> Rows:
    return _rows(sparse.csr_array(np.vstack([source_modes(network), network.source_current(network.emf_v)])))


def _rows(matrix: sparse.csr_array) -> Rows:
    return Rows(
        matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data.astype(complex)
    )


def _reference_jacobian(sensors: Sensors, modes: Complexes) -> Floats:
    """(sensor, state): the change of each reading with kW, kvar and the source's deviations, in one sweep."""
    network, voltage_v = sensors.network, sensors.topology.typical_v
    injected = by_injection(network, sensors.gradient(voltage_v, network.default_settings))
    by_state = np.vstack([by_load(network, injected, voltage_v), (modes @ injected[:-1]).conj()])
    return np.ascontiguousarray(by_state.T).view(float)
