"""A Fourier transform for kernels, where NumPy's would allocate."""

import numpy as np

from tracker.arrays import Complexes
from tracker.jit.compiler import kernel

LENGTH = 2048
ROOTS = np.exp(-2j * np.pi * np.arange(LENGTH) / LENGTH)  # of unity


@kernel
def transform(values: Complexes, scratch: Complexes) -> None:
    """As `numpy.fft.fft` of LENGTH values, in place, by Stockham's radix-2 algorithm."""
    source, target, stride = values, scratch, 1
    while stride < LENGTH:
        for start in range(0, LENGTH // 2, stride):
            root = ROOTS[start]
            low, high, out = source[start:], source[start + LENGTH // 2 :], target[2 * start :]
            for n in range(stride):
                out[n], out[stride + n] = low[n] + high[n], (low[n] - high[n]) * root
        source, target, stride = target, source, 2 * stride
    for n in range(LENGTH):
        values[n] = source[n]
