"""Upper bounds on the optimum that need no branching."""
