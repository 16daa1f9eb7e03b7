"""Sources of start sets, and bounds. Private.

The paper's Algorithm 1 is in `greedy.py`, and its Algorithm 2 in `guesses.py`.
"""
