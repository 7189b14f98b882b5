"""Which cases of a test are quick, and which are left to `pytest -m slow`."""

from itertools import product

import pytest


def slow(*values, id=None):
    """One case for `parametrize`, in the slow tier."""
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


def first_quick(values):
    """The values of one parameter, such as seeds, of which only the first is quick."""
    first, *others = values
    return [first, *map(slow, others)]


def diagonal(ids=None, n_quick=None, **axes):
    """Parametrize by every combination. Just enough are quick for each value to occur in one.

    Where other quick tests cover the values, `n_quick` makes it fewer.
    """
    sizes = [len(values) for values in axes.values()]
    quick = {tuple(step % size for size in sizes) for step in range(n_quick or max(sizes))}
    cases = zip(product(*map(range, sizes)), product(*axes.values()), strict=True)
    return pytest.mark.parametrize(
        list(axes), [case if place in quick else slow(*case) for place, case in cases], ids=ids
    )
