"""Each state's marginal likelihood, and draws of its coefficients."""

from numpy.typing import NDArray

from pymc_partitions.linear.algebra.bordered import Bordered, factorize_around, solve_around
from pymc_partitions.linear.algebra.factoring import factorize, solve
from pymc_partitions.linear.algebra.tables import Columns, Work
from pymc_partitions.partitions.compiling import inlined, inner, kernel


@inner
def open_all(response: NDArray, work: Work) -> int:
    """Put every column in the window, and return their number."""
    size = len(response) - 1
    for column in range(size):
        work.window[column], work.response[column] = column, response[column]
    return size


@inlined
def factor_window(
    columns: Columns,
    long: Bordered | None,
    gram: NDArray,
    ridges: NDArray,
    grouping: NDArray,
    size: int,
    work: Work,
) -> tuple[int, int, float, float]:
    """Numba compiles only the first branch for a design without a long factor."""
    if long is None:
        return factorize(columns, gram, ridges, grouping, size, work)
    return factorize_around(columns, long, gram, ridges, grouping, work)


@kernel
def integrate(
    columns: Columns,
    long: Bordered | None,
    grams: NDArray,
    responses: NDArray,
    groupings: NDArray,
    ridges: NDArray,
    noise: NDArray,
    work: Work,
    log_det: NDArray,
    residual: NDArray,
    coefficients: NDArray,
) -> None:
    """Fill in each partition's log determinant and penalised residual sum of squares.

    Each (partition, draw, column) of `noise`, in units of the response, becomes `coefficients`.
    """
    for i in range(len(groupings)):
        gram, response = grams[min(i, len(grams) - 1)], responses[min(i, len(responses) - 1)]
        size = open_all(response, work)
        n, m, own, explained = factor_window(
            columns, long, gram, ridges[i], groupings[i], size, work
        )
        log_det[i] = own
        residual[i] = response[size] - explained
        for draw in range(noise.shape[1]):
            for s in range(n):
                work.vector[s] = noise[i, draw, work.lead[s]]
            if long is None:
                solve(n, m, work, coefficients[i, draw])
            else:
                solve_around(long, n, m, work, noise[i, draw], coefficients[i, draw])
