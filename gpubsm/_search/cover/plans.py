"""The settings that the rounds of the weighting search go through."""

from typing import NamedTuple

from gpubsm._search.cover.covering import Covering


class Plan(NamedTuple):
    """The settings of one round of chains."""

    breadth: float  # The core's items for each target.
    increment: float  # Of a penalty, as a part of what a target is worth at first.
    is_even: bool  # All targets get the same increment. Otherwise each goes by its own worth.
    tenure: int  # With `n_tried`, as in a `Task`.
    n_tried: int = 1


# Even increments suit most patterns. The others suit amounts, and costs of very different sizes.
_FOR_PATTERNS = (
    Plan(breadth=2, increment=0.02, is_even=True, tenure=1),
    Plan(breadth=3, increment=1.0, is_even=True, tenure=1, n_tried=3),
    Plan(breadth=1, increment=1.0, is_even=True, tenure=2),
    Plan(breadth=2.5, increment=1.0, is_even=True, tenure=2, n_tried=8),
    Plan(breadth=3, increment=0.01, is_even=False, tenure=3, n_tried=3),
    Plan(breadth=3, increment=0.02, is_even=True, tenure=1, n_tried=3),
    Plan(breadth=8, increment=0.02, is_even=True, tenure=1, n_tried=3),
    Plan(breadth=3, increment=0.002, is_even=True, tenure=1, n_tried=8),
)
# Where many targets stay short, most are not worth serving, so a step has to choose among them.
_FOR_PARTS_OF_PATTERNS = (
    Plan(breadth=2, increment=0.02, is_even=True, tenure=1, n_tried=32),
    Plan(breadth=3, increment=1.0, is_even=True, tenure=2, n_tried=16),
    Plan(breadth=1, increment=0.1, is_even=False, tenure=5, n_tried=128),
    Plan(breadth=4, increment=0.02, is_even=False, tenure=2, n_tried=4),
)
_FOR_AMOUNTS = (
    Plan(breadth=1, increment=0.01, is_even=False, tenure=2),
    Plan(breadth=2, increment=0.003, is_even=False, tenure=2, n_tried=8),
    Plan(breadth=2, increment=0.1, is_even=True, tenure=1),
    Plan(breadth=4, increment=0.03, is_even=False, tenure=4),
)


def plan_of(covering: Covering, index: int, needs_all: bool) -> Plan:
    """Return the plan of a round. They are numbered from 0."""
    plans: tuple[Plan, ...] = _FOR_AMOUNTS
    if covering.is_pattern:
        plans = _FOR_PATTERNS if needs_all else _FOR_PARTS_OF_PATTERNS
    return plans[index % len(plans)]
