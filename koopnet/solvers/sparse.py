"""A scaled stage-wise QP, handed to PIQP, a proximal interior-point solver for sparse problems."""

import numpy as np

from koopnet._arrays import Array
from koopnet.solvers.qp import QPSolution
from koopnet.solvers.status import Status

_ACCURACY, _MOST_ITERATIONS = 1e-10, 250


def solve_sparse(
    stages: Array, lower: Array, upper: Array, compliance: Array, *, most: int | None
) -> QPSolution:
    """Minimise |w|² / 2 within bounds (T, r). The multipliers of rows that look inactive are zero.

    `stages` (T, r + size, size + m) map each stage's s and w to its r rows and to the next s. The variables
    of a stage are s, w, and a slack for each component that is soft.
    """
    import piqp  # it picks a build for the processor as it loads, and short horizons never need it
    from scipy import sparse

    (steps, count), size = lower.shape, stages.shape[1] - lower.shape[1]
    soft = compliance.any(0)
    slacks = -np.sqrt(compliance[..., None]) * np.eye(count)[:, soft]
    rows = np.concatenate([stages[:, :count], slacks], -1)
    width, limited = rows.shape[-1], (np.isfinite(lower) | np.isfinite(upper)).ravel()
    dynamics = np.zeros((steps - 1, size, width + size))
    dynamics[..., : stages.shape[-1]], dynamics[..., width:] = stages[:-1, count:], -np.eye(size)

    def matrix(blocks: Array) -> sparse.csr_matrix:
        """Blocks of rows, of which the kth begins at the kth stage's variables."""
        k, i, j = blocks.nonzero()
        shape = (len(blocks) * blocks.shape[1], steps * width)
        return sparse.csr_matrix((blocks[k, i, j], (k * blocks.shape[1] + i, k * width + j)), shape)

    weights = np.ones((steps, width))
    weights[1:, :size] = 0
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = (
        _ACCURACY
    )
    settings.eps_primal_inf = 1e-7  # the default mistakes a distant solution for none
    settings.max_iter, settings.kkt_solver = most or _MOST_ITERATIONS, piqp.KKTSolver.sparse_ldlt_ineq_cond
    solver.setup(
        sparse.diags(weights.ravel(), format="csc"),
        np.zeros(weights.size),
        matrix(dynamics).tocsc(),
        np.zeros((steps - 1) * size),
        matrix(rows)[limited].tocsc(),
        lower.ravel()[limited],
        upper.ravel()[limited],
    )
    exits = {
        piqp.PIQP_SOLVED: Status.SOLVED,
        piqp.PIQP_PRIMAL_INFEASIBLE: Status.INFEASIBLE,
        piqp.PIQP_MAX_ITER_REACHED: Status.ITERATION_LIMIT,
    }
    status, result, y = exits.get(solver.solve(), Status.FAILED), solver.result, np.zeros(lower.size)
    pull = result.z_u - result.z_l
    y[limited] = pull * (abs(pull) > np.where(pull > 0, result.s_u, result.s_l))
    w = result.x.reshape(steps, width)[:, size : stages.shape[-1]].copy()
    return QPSolution(w, y.reshape(lower.shape), status, result.info.iter)
