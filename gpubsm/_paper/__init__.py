"""The algorithms of Feldman, Nutov and Shoham, *Practical Budgeted Submodular Maximization*.

Algorithm 1 is in `greedy.py`, and Algorithm 2 in `guesses.py`.
"""
