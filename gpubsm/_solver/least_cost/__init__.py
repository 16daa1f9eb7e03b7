"""What `cheapest` does: find the least cost that reaches a goal."""
