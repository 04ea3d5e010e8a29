import numpy as np

from kernels import run
from sim_camera.seeds import seeded
from tracker.jit.fourier import LENGTH, transform


def test_the_transform_is_numpys():
    values = seeded(0).normal(size=(LENGTH, 2)) @ [1, 1j]
    wanted = np.fft.fft(values)
    run(transform, values, np.zeros(LENGTH, complex))
    np.testing.assert_allclose(values, wanted, atol=1e-11)
