"""A caller's data as checked matrices: stored, deferred or computed.

A matrix has a row for each item and a column for each target. A target's floor is a value at or
below which its entries do not matter, and a pass is one visit to all the entries of some rows.
"""
