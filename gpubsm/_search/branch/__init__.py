"""Branch and bound, which proves a set optimal or finds a better one."""
