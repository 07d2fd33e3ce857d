"""Each way to factorise a sparse normal matrix, against a dense solve."""

import pytest
import torch
from torch.autograd.functional import jacobian

from torchsep.nonlinear.terms import cholesky
from torchsep.nonlinear.terms.matrix import BlockMatrix, Pattern

BAND_OPERATIONS = {"Band": torch.inf, "_General": 0}


def mesh(side, size):
    """The columns that each edge of a square mesh reads."""
    nodes = torch.arange(side**2).view(side, side)
    edges = torch.cat([grid.unfold(0, 2, 1).flatten(0, 1) for grid in (nodes, nodes.T)])
    return (size * edges[..., None] + torch.arange(size)).flatten(1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", BAND_OPERATIONS)
def test_a_ragged_shuffled_mesh_is_solved(monkeypatch, method, seed):
    monkeypatch.setattr(cholesky, "_BAND_OPERATIONS", BAND_OPERATIONS[method])
    torch.manual_seed(seed)
    size = 1 + seed % 3
    edges, order = mesh(6, size), 36 * size + 2
    # Some edges are missing, other terms read any columns, and one column is never read.
    indices = edges[torch.rand(len(edges)) < 0.8], torch.randint(order - 1, (3, 3))
    pattern = Pattern(map(torch.randperm(order).take, indices), order)
    factor = cholesky.SparseCholesky(pattern)
    for batch in (3, 1):
        blocks = tuple(torch.randn(batch, *index.shape, 2).double() for index in indices)
        matrix, (diagonal, rhs) = BlockMatrix(blocks, pattern), torch.rand(2, batch, order).double()
        factor.factorise(matrix, diagonal)
        dense = jacobian(
            lambda x, matrix=matrix: matrix.adjoint(matrix.apply(x)).sum(0), rhs, vectorize=True
        )
        expected = torch.linalg.solve(dense.transpose(0, 1) + diagonal.diag_embed(), rhs)
        torch.testing.assert_close(factor.solve(rhs), expected)
    assert type(factor._method).__name__ == method


def test_an_indefinite_matrix_goes_to_the_general_method():
    pattern = Pattern([mesh(4, 2)], 32)
    factor, blocks = cholesky.SparseCholesky(pattern), torch.zeros(1, 24, 4, 1).double()
    diagonal = torch.ones(1, 32).double().index_fill(1, torch.tensor(0), -2)
    factor.factorise(BlockMatrix((blocks,), pattern), diagonal)
    torch.testing.assert_close(factor.solve(torch.ones_like(diagonal)), 1 / diagonal)
