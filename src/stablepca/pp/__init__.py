"""Preprocessing."""

from ._recipe import recipe

__all__ = ["recipe"]
