"""What the kernels assume of SciPy's BLAS and LAPACK."""

import ctypes
import runpy
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import get_ident

import pytest
from scipy.linalg import cython_lapack
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_partitions.linear.algebra import lapack, threads
from pymc_partitions.linear.algebra.threads import one_blas_thread

WIDE = b"void (char *, int64_t *, __pyx_t_5scipy_6linalg_13cython_lapack_d *, int64_t *, int64_t *)"


def test_integers_of_64_bits_are_refused(monkeypatch):
    kind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    routine = kind(("PyCapsule_New", ctypes.pythonapi))(1, WIDE, None)
    monkeypatch.setitem(cython_lapack.__pyx_capi__, "dpotrf", routine)
    with pytest.raises(ImportError, match=r"32-bit integers.*dpotrf.*int64_t.*Install SciPy"):
        runpy.run_path(lapack.__file__)


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    # Not from this thread, which threadpoolctl would then obey alone.
    with ThreadPoolExecutor(1) as thread:
        limits = thread.submit(threadpool_limits, 2, "blas").result()
    if blas_threads() != {2}:
        pytest.skip("This BLAS has no limit on the whole process.")
    yield
    with ThreadPoolExecutor(1) as thread:
        thread.submit(limits.restore_original_limits).result()


@pytest.mark.usefixtures("two_blas_threads")
def test_overlapping_fits_keep_one_thread_and_then_give_the_rest_back():
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        during = other.submit(blas_threads).result()
        other.submit(second.__exit__, None, None, None).result()
    assert (during, blas_threads()) == ({1}, {2})


def test_the_users_own_limit_comes_back_after_an_error():
    with threadpool_limits(2, "blas"):
        before, during = blas_threads(), set()
        with suppress(KeyError), one_blas_thread():
            during = blas_threads()
            raise KeyError
        assert during <= {1}
        assert blas_threads() == before


class Mkl:
    """MKL's limits: a default for the process, which a thread's own overrides unless it is 0."""

    def __init__(self):
        self.default, self.own = 4, {}

    def MKL_Set_Num_Threads(self, count):
        self.default = count

    def MKL_Set_Num_Threads_Local(self, count):
        before, self.own[get_ident()] = self.own.get(get_ident(), 0), count
        return before

    def MKL_Get_Max_Threads(self):
        return self.own.get(get_ident()) or self.default


@pytest.mark.parametrize("own", [0, 3])
def test_mkl_is_limited_in_the_threads_of_a_pool(own, monkeypatch):
    mkl = Mkl()
    monkeypatch.setattr(threads, "_mkl", lambda: [mkl])
    mkl.MKL_Set_Num_Threads_Local(own)
    with ThreadPoolExecutor(1) as pool:

        def counts():
            return mkl.MKL_Get_Max_Threads(), pool.submit(mkl.MKL_Get_Max_Threads).result()

        with one_blas_thread():
            assert counts() == (1, 1)
        assert counts() == (own or 4, 4)
