"""The options of `solve`, checked."""

import copy
from dataclasses import dataclass

from gpubsm._support.inputs import checked_choice, checked_count, checked_number
from gpubsm._support.machine import DEFAULT_MEMORY_LIMIT

ALGORITHMS = ("auto", "quick", "exact", "plain-greedy", "greedy", "greedy+")
BACKENDS = ("auto", "cuda", "cpu", "numpy")


@dataclass
class Options:
    """All of `solve`'s options that are plain values. Its docstring describes them."""

    algorithm: str = "auto"
    guesses: int = 0
    epsilon: float = 0.0
    time_limit: float | None = None
    gap: float | None = None
    seed: int = 0
    backend: str = "auto"
    lazy: bool = True
    prune: bool = True
    memory_limit: int | None = None

    _default_memory = DEFAULT_MEMORY_LIMIT  # It is no option, so it is no field either.

    def __post_init__(self) -> None:
        checked_choice(self.algorithm, "algorithm", ALGORITHMS)
        checked_choice(self.backend, "backend", BACKENDS)
        self.guesses = checked_count(self.guesses, "guesses")
        self.seed = checked_count(self.seed, "seed")
        self.epsilon = checked_number(self.epsilon, "epsilon", below=1)
        if self.time_limit is not None:
            self.time_limit = checked_number(self.time_limit, "time_limit")
        if self.gap is not None:
            self.gap = checked_number(self.gap, "gap", below=1)
        if self.memory_limit is not None:
            size = checked_number(self.memory_limit, "memory_limit")
            self.memory_limit = checked_count(int(size), "memory_limit", 1)
        if self.guesses and self.searches:
            raise ValueError(
                f'guesses is {self.guesses}, but the algorithm "{self.algorithm}" chooses its own; '
                'name one, such as "greedy+", or leave guesses at 0'
            )

    @property
    def memory(self) -> int:
        """The bytes of working memory."""
        return self.memory_limit or self._default_memory

    def with_default_memory(self, size: int) -> "Options":
        """Return the same options with at least so much memory, unless they have a limit."""
        other = copy.copy(self)
        other._default_memory = max(size, self._default_memory)
        return other

    @property
    def searches(self) -> bool:
        """Whether the algorithm is our search, and not one of the paper's."""
        return self.algorithm in ("auto", "quick", "exact")

    @property
    def first_algorithm(self) -> str:
        """The paper's algorithm that gives the first answer."""
        return "greedy+" if self.searches else self.algorithm
