"""Where greedy runs: NumPy, compiled CPU code or CUDA, behind `base.Backend`. Private."""
