"""Linear algebra for kernels, where NumPy's would allocate, call BLAS or stall the loop."""

import math

from tracker.arrays import Floats
from tracker.jit.compiler import kernel

TINY = 1e-300  # keeps a divisor from zero, and changes no real result


@kernel
def is_finite(value: float) -> bool:
    """`math.isfinite` subtracts a value from itself, which the compiler may fold to zero when it reorders sums."""
    return abs(value) < math.inf


@kernel
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def dot(a: Floats, b: Floats) -> float:
    """Over the length of `a`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def push(history: Floats, value: float) -> None:
    """Add to a history that is kept newest first."""
    for i in range(len(history) - 1):
        older = len(history) - 1 - i
        history[older] = history[older - 1]
    history[0] = value


@kernel
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def accumulate(covariance: Floats, row: Floats, weight: float, keep: float) -> None:
    """covariance = keep × covariance + weight × row·rowᵀ, in the lower triangle."""
    for i in range(len(row)):
        line, scale = covariance[i], weight * row[i]
        for j in range(i + 1):
            line[j] = keep * line[j] + scale * row[j]


@kernel
def cholesky_row(matrix: Floats, i: int) -> None:
    """Row i of the Cholesky factor, in place, so that a fit can be spread over strokes."""
    line = matrix[i]
    for j in range(i):
        line[j] = (line[j] - dot(line[:j], matrix[j])) / matrix[j, j]
    line[i] = math.sqrt(max(line[i] - dot(line[:i], line), 1e-12 * line[i], 1e-30))


@kernel
def back_substitute(factor: Floats) -> None:
    """Turn the last row of a factored [regressors, target] covariance into least-squares coefficients."""
    size = len(factor) - 1
    solution = factor[size]
    for i in range(size - 1, -1, -1):
        line = factor[i]
        value = solution[i] = solution[i] / line[i]
        for j in range(i):
            solution[j] -= value * line[j]


@kernel
def invert(matrix: Floats) -> None:
    """A small positive-definite matrix in place, by Gauss-Jordan elimination."""
    size = len(matrix)
    for i in range(size):
        scale, matrix[i, i] = 1 / matrix[i, i], 1.0
        for j in range(size):
            matrix[i, j] *= scale
        for other in range(size):
            if other != i:
                share, matrix[other, i] = matrix[other, i], 0.0
                for j in range(size):
                    matrix[other, j] -= share * matrix[i, j]
