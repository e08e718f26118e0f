"""The equations of `poisson.spread` as a sparse matrix, for other solvers."""

import numpy as np
from scipy import sparse


def sparse_system(values, domain=None, screening=0.0):
    """The matrix, the right-hand side of each band, and the mask of the unknowns."""
    shape = values.shape[1:]
    domain = np.ones(shape, bool) if domain is None else domain
    index = np.arange(domain.size, dtype=np.int32).reshape(shape)
    first = np.r_[index[:, :-1].ravel(), index[:-1].ravel()]
    second = np.r_[index[:, 1:].ravel(), index[1:].ravel()]
    weights = (domain.flat[first] & domain.flat[second]).astype(float)
    graph = sparse.csr_array((weights, (first, second)), (domain.size, domain.size))
    graph = graph + graph.T
    free = np.isnan(values[0]) & domain
    rows = graph[np.flatnonzero(free)]
    matrix = sparse.diags_array(rows.sum(1) + screening) - rows[:, np.flatnonzero(free)]
    right = np.array([rows @ np.nan_to_num(band.ravel()).astype(float) for band in values])
    return matrix.tocsr(), right, free
