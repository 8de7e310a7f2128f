"""Tests a quadratic for convexity, and writes a convex one as a sum of squares."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_cvarcut._arrays import Indices, Sparse, Vector

#: Negative curvature counts as rounding up to these shares of a row's own entries, and
#: of the largest entry of all.
ROUNDING = 1e-9
NOISE = 1e-14
#: Above this share of non-zeros, or up to this size, a dense factorisation is quicker.
DENSE_ABOVE = 0.05
SMALL = 200
#: A smaller share of the diagonal is not worth setting apart.
SEPARABLE_SHARE = 0.01


def is_convex(hessian: Sparse) -> bool:
    """Whether a symmetric CSR matrix is positive semidefinite, up to rounding."""
    used = np.flatnonzero(np.diff(hessian.indptr))
    part = hessian if len(used) == hessian.shape[0] else hessian[used][:, used]
    noise = NOISE * abs(part.data).max(initial=0.0)
    if ((diagonal := part.diagonal() + noise) <= 0).any():
        return False
    # With ones on the diagonal, a steep term cannot hide a shallow one.
    factors = diagonal**-0.5
    sums = factors * (abs(part) @ factors) + noise / diagonal
    is_diagonally_dominant = bool((sums <= 2).all())
    if is_diagonally_dominant:
        return True
    added = noise / diagonal + ROUNDING * sums
    if not _is_dense(part):
        shifted = _scaled(part, factors) + sparse.diags_array(added)
        return _sparse_root(shifted) is not None
    matrix = part.toarray() * factors * factors[:, None]
    matrix.flat[:: len(matrix) + 1] += added
    return not lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)[1]


def convex_root(matrix: Sparse) -> Sparse:
    """For a convex one, a CSR matrix F with ``F.T @ F == matrix`` and no empty row."""
    labels = csgraph.connected_components(matrix, directed=False)[1]
    sizes, diagonal = np.bincount(labels), matrix.diagonal()
    alone = np.flatnonzero((sizes[labels] == 1) & (diagonal > 0))
    parts = [_placed(sparse.diags_array(diagonal[alone] ** 0.5), alone, len(labels))]
    for members in np.split(np.argsort(labels, kind="stable"), np.cumsum(sizes)[:-1]):
        if len(members) > 1:
            parts.append(
                _placed(_root(matrix[members][:, members]), members, len(labels))
            )
    return sparse.vstack(parts, format="csr")


def low_rank_squares(left: Vector, right: Vector) -> tuple[Vector, Vector] | None:
    """Weights w and rows F with ``w @ (F @ z)**2 == (left @ z) @ (right @ z)``.

    Both matrices have few rows. None unless the weights have one sign, and the products
    are of like size.
    """
    both, count = np.vstack([left, right]), len(left)
    # With about ones on the diagonal, the variables' units decide nothing.
    sizes = np.sqrt(abs(left * right).sum(axis=0))
    if both[:, sizes == 0].any():
        return None
    basis, parts = np.linalg.qr((both / np.where(sizes > 0, sizes, 1.0)).T)
    of_terms = np.linalg.norm(parts, axis=0).reshape(2, count).prod(axis=0)
    if of_terms.min() < ROUNDING * of_terms.max():  # It would be lost as noise.
        return None
    half = parts[:, :count] @ parts[:, count:].T / 2
    values, vectors = np.linalg.eigh(half + half.T)
    shares = values / (values[abs(values).argmax()] or 1.0)
    if shares.min() < -ROUNDING:
        return None
    is_used = shares > NOISE * len(values)
    return values[is_used], (basis @ vectors[:, is_used]).T * sizes


def separable_part(matrix: Sparse) -> Vector:
    """A diagonal that can be taken from a dense convex matrix, and leave it convex."""
    is_coupled, part = np.diff(matrix.indptr) > 1, np.zeros(matrix.shape[0])
    coupled = matrix[is_coupled][:, is_coupled]
    if is_coupled.any() and _is_dense(coupled):
        diagonal = coupled.diagonal()
        least = np.linalg.eigvalsh(_scaled(coupled, diagonal**-0.5).toarray())[0]
        part[is_coupled] = 0.99 * least * diagonal * (least > SEPARABLE_SHARE)
    return part


def _root(matrix: Sparse) -> Any:
    if _is_dense(matrix):
        # A covariance of few scenarios or factors has as few squares.
        # With ones on the diagonal, the variables' units decide nothing.
        sizes = np.sqrt(matrix.diagonal().clip(0))
        sizes[sizes == 0] = sizes.max()
        values, vectors = np.linalg.eigh(matrix.toarray() / sizes / sizes[:, None])
        is_used = values > NOISE * len(values) * values[-1]
        return (vectors[:, is_used] * values[is_used] ** 0.5).T * sizes
    for share in (NOISE, 1e-12, ROUNDING, 1e-6):  # The least that makes it definite.
        shift = sparse.diags_array(share * matrix.diagonal())
        if (root := _sparse_root(matrix + shift)) is not None:
            break
    return root


def _sparse_root(matrix: Sparse) -> Sparse | None:
    """Cholesky's factor, or None if the matrix is not positive definite."""
    try:
        # With pivots from the diagonal alone, their signs are the eigenvalues' signs.
        factors = splu(
            sparse.csc_matrix(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # Its word for "singular".
        return None
    pivots = factors.U.diagonal()
    if not (np.array_equal(factors.perm_r, factors.perm_c) and (pivots > 0).all()):
        return None
    root = sparse.csr_array(sparse.diags_array(pivots**-0.5) @ factors.U)
    return root[:, factors.perm_c]


def _is_dense(matrix: Sparse) -> bool:
    size = matrix.shape[0]
    return bool(size <= SMALL or matrix.nnz > DENSE_ABOVE * size**2)


def _scaled(matrix: Sparse, factors: Vector) -> Sparse:
    return sparse.diags_array(factors) @ matrix @ sparse.diags_array(factors)


def _placed(part: Any, columns: Indices, width: int) -> Sparse:
    part = sparse.csr_array(part)
    entries = part.data, columns[part.indices], part.indptr
    return sparse.csr_array(entries, (part.shape[0], width))
