"""What can be measured of a large call on a GPU without having one."""

from bench import memory
from bench.conftest import largest, record, seconds

N_ROWS = 1_000_000
N_CHOSEN = 1000


@largest
def test_the_host_beside_a_gpu():
    figures = memory.in_new_process("host_beside_gpu", N_ROWS, N_CHOSEN)
    record(
        "The host's part of a call on a GPU",
        the_host=seconds(figures["host_seconds"]),
        cells_in_the_passes=f"{figures['cells']:.2f} n²",
        entries_above_the_floors=f"{figures['entries']:.2g}",
        certified=f"{figures['certified_ratio']:.3f}",
    )
    assert figures["items"] == N_CHOSEN
