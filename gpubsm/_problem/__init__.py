"""One budget's problem, and the state of the search for its answer."""
