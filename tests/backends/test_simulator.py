"""The stand-in for CuPy itself. Other tests rest on what it counts and what it refuses."""

import numpy as np
import pytest

from tests.simulator import simulated_gpu

pytestmark = pytest.mark.cuda_sim

FILL = """
template <class T> __global__ void fill(T *out, int n) {
    if (threadIdx.x < n) out[threadIdx.x] = 1;
}"""


def fill_kernel(gpu):
    name = "fill<float>"
    return gpu.RawModule(code=FILL, options=(), name_expressions=[name]).get_function(name)


def test_it_is_stricter_than_cupy(gpu):
    fill = fill_kernel(gpu)
    out = gpu.empty(8, np.float32)
    four = np.int32(4)
    fill((1,), (32,), (out, four))
    assert out.get()[3] == 1
    assert out.get()[4] > 1e30  # New memory holds garbage.

    wrong = [
        (out,),
        (out, 4),
        (out, np.int64(4)),
        (out.get(), four),
        (out[::2], four),
        (gpu.empty(8), four),
    ]
    for arguments in wrong:
        with pytest.raises(TypeError):
            fill((1,), (32,), arguments)
    for grid in (0,), (2**31,), (1, 70000):
        with pytest.raises(ValueError, match="illegal grid"):
            fill(grid, (32,), (out, four))


def test_it_counts_the_memory_and_traffic_of_array_operations(gpu):
    x = gpu.asarray(np.ones(1000, np.float32))
    view = x[:500].reshape(10, 50).T
    assert (gpu.card.used, gpu.traffic) == (4000, 0)

    total = float((view.astype(np.float64) * 2).sum())
    assert total == 1000
    assert gpu.card.used == 4000
    assert gpu.card.peak == 4000 + 2 * 4000
    assert gpu.traffic == (2000 + 4000) + (4000 + 4000) + (4000 + 8)

    gpu.clear_logs()
    x += x
    x[:10] = 0
    assert gpu.traffic == 3 * 4000 + 40


def test_an_array_operation_can_run_out_of_memory():
    with simulated_gpu(memory=6000) as gpu:
        x = gpu.asarray(np.ones(1000, np.float32))
        with pytest.raises(MemoryError):
            x.copy()


def test_a_metered_build_counts_the_sectors_that_a_kernel_touches():
    with simulated_gpu(build="metered") as gpu:
        fill_kernel(gpu)((1,), (32,), (gpu.empty(1000, np.float32), np.int32(17)))
        assert gpu.traffic == 3 * 32


def test_arrays_keep_to_their_own_device():
    with simulated_gpu(n_devices=2) as gpu:
        first = gpu.empty(8, np.float32)
        with gpu.cuda.Device(1):
            second = gpu.empty(16, np.float32)
            with pytest.raises(ValueError, match="an array of GPU 0 on GPU 1"):
                first + second[:8]
        with pytest.raises(ValueError, match="an array of GPU 1 on GPU 0"):
            fill_kernel(gpu)((1,), (32,), (second, np.int32(4)))
        assert [card.used for card in gpu.cards] == [32, 64]


def test_half_products_err_downwards_and_more_if_sums_may_be_split(gpu):
    halves = np.random.default_rng(0).random((50, 256)).astype(np.float16)
    exact = halves.astype(np.float64) @ halves.astype(np.float64).T
    rows = gpu.asarray(halves)
    losses = []
    for mode in 16, 0:
        gpu.cuda.cublas.setMathMode(gpu.cuda.get_cublas_handle(), mode)
        losses.append(1 - gpu.matmul(rows, rows.T).get() / exact)
    whole, split = losses
    assert whole.min() > 0
    assert 0.9 * 2.0**-10 < whole.max() < 1.1 * 2.0**-10 < split.mean()
