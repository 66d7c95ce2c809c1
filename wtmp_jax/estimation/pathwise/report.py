"""A released import path of `FoundPaths`."""

from ..found import FoundPaths

__all__ = ["FoundPaths"]
