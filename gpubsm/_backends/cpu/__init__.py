"""The compiled CPU backend.

`vector.py` turns a rule's formulas into vector instructions, and `kernels.py` wraps them as C
functions. The loops in `greedy/` call those by address, so they are compiled once for all
objectives. `backend.py` chooses what to run.

`native.py`, `records.py` and `intrinsics.py` are the tools for all compiled code, the search's too.
"""
