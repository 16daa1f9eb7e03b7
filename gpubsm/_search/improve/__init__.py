"""Local search from the best set."""
