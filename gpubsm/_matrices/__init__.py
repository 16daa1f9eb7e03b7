"""A caller's data as checked matrices: stored, deferred or computed."""
