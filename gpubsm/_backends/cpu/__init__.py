"""The compiled CPU backend.

`vector.py` turns a rule into vector instructions, and `kernels.py` wraps them as C functions.
The greedy loop in `greedy.py` calls those by address, so it is compiled once for all objectives.
"""
