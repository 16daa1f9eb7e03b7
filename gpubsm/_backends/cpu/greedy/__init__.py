"""Algorithm 1 as compiled loops."""
