"""The paper's constants, its hard instance for Greedy, and its computer proof.

The command ``gpubsm paper`` prints all of these beside the paper's figures.

Attributes
----------
GUARANTEES : mapping of str to float
    The share of the optimum that each algorithm reaches in the worst case, by its name in the
    paper: "Plain Greedy", "Greedy", "Greedy+", "1-Guess Greedy+", "2-Guess Plain Greedy" and
    "3-Guess Plain Greedy". It is read-only.

References
----------
M. Feldman, Z. Nutov and E. Shoham, "Practical budgeted submodular maximization".

Examples
--------
>>> from gpubsm import theory
>>> round(theory.GUARANTEES["1-Guess Greedy+"], 4)
0.6174
"""

from gpubsm.theory._curves import GUARANTEES, p, p_minimum, z
from gpubsm.theory._hard_instance import HardInstance, hard_instance
from gpubsm.theory._proof import LowerBound, greedy_lower_bound

__all__ = [
    "GUARANTEES",
    "HardInstance",
    "LowerBound",
    "greedy_lower_bound",
    "hard_instance",
    "p",
    "p_minimum",
    "z",
]
