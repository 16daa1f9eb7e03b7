"""The CUDA backend. The kernels are in the top-level `kernels/`; docs/cuda.md explains them."""
