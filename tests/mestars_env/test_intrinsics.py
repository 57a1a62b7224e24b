import numba
import numpy as np

from mestars_env.jit.intrinsics import dot


def test_dot_is_right_at_every_length_and_the_same_at_every_alignment():
    kernel = numba.njit(lambda first, second: dot(first, second))
    for size in range(35):
        first, second = np.random.default_rng(size).normal(size=(2, size))
        shifted = [np.concatenate([np.zeros(offset), first])[offset:] for offset in range(8)]
        (result,) = {kernel(vector, second) for vector in shifted}
        assert abs(result - first @ second) < 1e-13
