"""Pickles that name a class by its public name, so that they still open after its file moves."""

import sys
from typing import Any, SupportsIndex


class PickledByPublicName:
    """A base for the public classes whose pickles every later release must open."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        name = type(self).__name__
        if type(self) is not _public_class(name):  # A user's subclass is pickled as usual.
            return super().__reduce_ex__(protocol)
        return _empty_instance, (name,), self.__dict__


def _public_class(name: str) -> Any:
    return getattr(sys.modules["gpubsm"], name, None)


def _empty_instance(name: str) -> object:
    """Return an instance of the class `gpubsm.<name>`, whose fields the unpickler then sets."""
    return object.__new__(_public_class(name))


# Stored pickles call this function as `gpubsm._empty_instance`, so that name must never change.
_empty_instance.__module__ = "gpubsm"
