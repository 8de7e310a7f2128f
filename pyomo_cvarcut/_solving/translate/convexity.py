"""Tests a quadratic for convexity. HiGHS looks only at the diagonal."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_cvarcut._arrays import Matrix

#: Negative curvature counts as rounding up to these shares of a row's own entries, and
#: of the largest entry of all.
ROUNDING = 1e-9
NOISE = 1e-14
#: Above this share of non-zeros, a dense factorisation is quicker.
DENSE_ABOVE = 0.05


def is_convex(hessian: Matrix) -> bool:
    """Whether a symmetric CSR matrix is positive semidefinite, up to rounding."""
    used = np.unique(hessian.indices)
    matrix = hessian[used][:, used]
    noise = NOISE * abs(matrix.data).max(initial=0.0)
    diagonal = matrix.diagonal() + noise
    if (diagonal <= 0).any():
        return False
    # With ones on the diagonal, a steep term cannot hide a shallow one.
    scale = sparse.diags_array(diagonal**-0.5)
    matrix = scale @ (matrix + noise * sparse.eye_array(len(used))) @ scale
    sums = abs(matrix).sum(axis=1)
    is_diagonally_dominant = bool((sums <= 2).all())
    return is_diagonally_dominant or _is_definite(
        matrix + sparse.diags_array(ROUNDING * sums)
    )


def _is_definite(matrix: Matrix) -> bool:
    try:
        if matrix.nnz > DENSE_ABOVE * matrix.shape[0] ** 2:
            np.linalg.cholesky(matrix.toarray())
            return True
        # With pivots from the diagonal alone, their signs are the eigenvalues' signs.
        factors = splu(
            sparse.csc_matrix(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except (np.linalg.LinAlgError, RuntimeError):  # Each one's word for "singular".
        return False
    is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
    return is_symmetric and bool((factors.U.diagonal() > 0).all())
