"""Exact non-negative least squares."""

import torch
from torch import Tensor

from torchsep.core.solution import Solution
from torchsep.core.tensors import TensorLike, as_floating
from torchsep.linalg.dense import Dense
from torchsep.linalg.nonnegative.active_set import ActiveSet
from torchsep.linalg.nonnegative.problem import Given
from torchsep.linalg.weights import read_weights
from torchsep.operators.base import Operator, read_start
from torchsep.sparse.base import SparseSolver, bind_matrix
from torchsep.sparse.misfits import with_misfits


# It is called as the sparse solvers are, but rescales its own problem, a chunk at a time.
@SparseSolver.register
class NNLS(ActiveSet):
    r"""Minimise `|x - A s|^2 / 2 + penalty * sum(s)` over `s >= 0`, exactly.

    This is Lawson and Hanson's active-set method (1974, chapter 23). At the minimum on the set `P`
    of positive sources, the column with the steepest slope `g = A^T (x - A s) - penalty` joins it.
    Each step then goes towards the set's minimum, and drops a source that reaches zero on the way:

        s_P <- s_P + length * inv(A_P^T A_P) g_P

    Items that share independent columns start from a cheap guess of the set. An item has converged
    when no slope outside the set is positive. A column enters at most once between two new lows of
    the cost, so it cannot cycle. It computes in float64, and repeats the end with QR factors where
    the Gram matrix is ill-conditioned. Its derivatives are those of the minimum on the final set.
    `x` has shape `(..., n)`, `A` has `(..., n, m)`, and the answer `(..., m)`.

    Args:
        penalty: The weight of the l1 norm, in the units of `A^T x`.
        sum_to_one: Each item's sources must add up to 1. The penalty then changes nothing.
        max_iter: The most steps an item may take. It needs a few for each positive source.
        tol: The largest slope that counts as zero, for unit columns and relative to the data. By
            default it is the rounding error. With 0, exactly `max_iter` steps are taken.
    """

    def solve(  # type: ignore[override]
        self,
        x: TensorLike,
        A: TensorLike | Operator,
        *,
        weight: TensorLike | None = None,
        start: TensorLike | None = None,
        history: bool = False,
    ) -> Solution:
        """Solve a batch.

        Args:
            x: Real observations, shape `(..., n)`.
            A: A real matrix `(n, m)`, or a batch of them `(..., n, m)`.
            weight: Multiplies each squared residual: shape `(n,)` or `(..., n)`, or a matrix as for
                `lstsq`. An observation of weight 0 is ignored, even if it is NaN.
            start: A guess of the sources, such as the answer to a similar problem.
            history: Keep the sources after every step.
        """
        checked, weights = not self._fixed, None
        bound, failed = bind_matrix(A, x, checked)
        if not isinstance(bound.map, Dense):
            raise TypeError("NNLS needs the entries of A; pass a matrix, or use a nonnegative ISTA")
        matrix = bound.map.matrix
        if bound.x.is_complex():
            raise TypeError("x and A must be real; stack their real and imaginary parts")
        if weight is not None:
            (weight, _), _ = as_floating(weight=weight, x=bound.x)
            weights = read_weights(weight, bound.batch_shape, bound.x.shape[1:], checked)
            bound = bound._replace(x=torch.where(weights.used, bound.x, 0.0))
        like = bound.x[:, :1].expand(-1, matrix.shape[2])
        guess = None if start is None else read_start(start, bound, like, checked)

        def problem(x: Tensor) -> Given:
            return Given(x, matrix, weights, guess)

        solution = self._solve_batch(bound.batch("x", failed), problem, Solution, history)
        if self._fixed or weight is not None:  # weights say themselves which bands to trust
            return solution
        return with_misfits(solution, bound.x, matrix, self.sum_to_one)
