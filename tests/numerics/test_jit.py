import sys
import threading
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

import streamnngp.numerics.jit  # noqa: F401


def test_threads_that_meet_a_type_together_share_it():
    together, usual = threading.Barrier(4), sys.getswitchinterval()

    def type_of(value):
        together.wait()
        return numba.typeof(value)

    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            for _ in range(500):
                value = namedtuple("Record", "a b c")(*(np.zeros((1,) * k) for k in range(3)))
                first, *others = pool.map(type_of, [value] * 4)
                assert all(each is first for each in others)
    finally:
        sys.setswitchinterval(usual)
