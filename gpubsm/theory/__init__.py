"""The paper's constants, its hard instance for Greedy, and its computer proof."""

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
