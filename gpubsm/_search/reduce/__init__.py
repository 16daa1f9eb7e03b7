"""Make a small sparse problem whose bounds hold for the full one."""
