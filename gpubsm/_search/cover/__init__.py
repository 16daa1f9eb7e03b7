"""Coverage and saturated coverage as covering programs: their presolve, bounds and searches."""
