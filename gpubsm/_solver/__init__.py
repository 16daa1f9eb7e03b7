"""`solve` and `frontier`: choose a backend, run the stages, and report."""
