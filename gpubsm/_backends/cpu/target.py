"""The processor that the code is compiled for. Numba's settings can name another than the host."""

import numba
from llvmlite import binding
from numba.core.codegen import get_host_cpu_features

CPU_NAME: str = numba.config.CPU_NAME or binding.get_host_cpu_name()

# An empty setting is not a missing one: it asks for no features.
CPU_FEATURES: str = (
    get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
)

# The size of a vector register. Compiled loops and the arrays that Python lays out for them must
# agree on it.
VECTOR_BYTES = 64 if "+avx512f" in CPU_FEATURES.split(",") else 32

CACHE_LINE_BYTES = 64

# The runs that go in lockstep: one for each float32 of a vector. More would outgrow the cache.
N_LANES = VECTOR_BYTES // 4
