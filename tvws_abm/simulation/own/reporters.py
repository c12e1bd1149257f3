"""Asking a caller's reporters at an episode's end. Their numbers are further fields of its row."""

from collections import namedtuple
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import cache
from math import isinf, nan
from numbers import Integral, Real
from typing import Any

import mesa
import numpy as np
import pandas as pd

from tvws_abm.errors import RunError
from tvws_abm.market.draws import Stream, generator
from tvws_abm.market.episode import EpisodeRow
from tvws_abm.simulation.own.classes import Reporter
from tvws_abm.simulation.own.failures import described
from tvws_abm.text.words import shown


def reported_row(model: mesa.Model, reporters: Sequence[Reporter]) -> EpisodeRow:
    """The model's last row, with a field for each reporter."""
    with drawing_from(generator(Stream.REPORTERS, model.episode, model.source.seed), model):
        numbers = [_ask(reporter, model) for reporter in reporters]
    names = tuple(reporter.name for reporter in reporters)
    return _row(names, (*model.rows[-1], *numbers))


def _ask(reporter: Reporter, model: mesa.Model) -> float:
    """Call a reporter, and check that it gives a number. None and pandas' NA become NaN."""
    which = f"In episode {model.episode:,}, the reporter {reporter.name}"
    try:
        value = reporter.function(model)
    except Exception as error:
        raise RunError(f"{which} failed: {described(error)}") from error
    if isinstance(value, np.generic | np.ndarray) and not value.ndim:
        value = value.item()
    if value is None or value is pd.NA:
        return nan
    if not isinstance(value, Real | Decimal) or isinf(value):
        wanted = "one finite number, or None or NaN where it is undefined"
        raise RunError(f"{which} gave {shown(value)} ({type(value).__name__}). It must return {wanted}.")
    if isinstance(value, Integral):
        return int(value)
    return float(value)


@contextmanager
def drawing_from(rng: np.random.Generator, model: mesa.Model) -> Iterator[None]:
    """Within the `with` block, the model and its users draw from `rng`, so reporters change no other draw."""
    models_rng = model.rng
    state = model.random.getstate()
    model.rng = rng
    # `model.random` is seeded anew and not replaced, since Mesa's sets of agents hold it too.
    model.random.seed(int(rng.integers(2**63)))
    model._is_reporting = True
    try:
        yield
    finally:
        model._is_reporting = False
        model.rng = models_rng
        model.random.setstate(state)


def _row(names: tuple[str, ...], values: tuple[Any, ...]) -> Any:
    return _row_class(names)(*values)


@cache
def _row_class(names: tuple[str, ...]) -> Any:
    """A named tuple class with the fields of `EpisodeRow`, followed by the reporters' `names`."""

    class Row(namedtuple("Row", (*EpisodeRow._fields, *names))):  # type: ignore[misc]
        def __reduce__(self) -> Any:  # pickle would not find this class by its name
            return _row, (names, tuple(self))

    return Row
