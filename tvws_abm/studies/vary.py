"""The argument `vary`: keys that each have a range or some choices, all equally likely."""

import logging
from collections.abc import Callable, Mapping
from fractions import Fraction
from math import ceil, floor, log10
from typing import Any, NamedTuple

from tvws_abm.devices.own_values import as_number
from tvws_abm.errors import InputError
from tvws_abm.files import numerals
from tvws_abm.scenario.loading import Scenario
from tvws_abm.scenario.report import value_in_words
from tvws_abm.scenario.schema import is_param
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.own.classes import OwnClasses
from tvws_abm.studies.batch.design import WHOLE_KEYS, Design, sweep_values, varied_key
from tvws_abm.studies.batch.experiment import Experiment
from tvws_abm.text.commands import in_flow_style
from tvws_abm.text.progress import unwatched
from tvws_abm.theory.exact import exact

log = logging.getLogger(__name__)


class Input(NamedTuple):
    """A varied key's values."""

    value: Callable[[float], Any]  # maps a point in [0, 1) to the key's value
    words: str  # the key with its range or choices, for a report
    extremes: tuple[Any, ...]  # the ends of a range, which are checked beforehand, since a sample may miss them
    flag: str = ""  # what --vary takes for it


def vary_values(text: str, source: str) -> tuple[str, ...] | list[Any]:
    """A flag's LOW:HIGH as a tuple, or its A,B as a list."""
    if ":" in text and not any(mark in text for mark in "[{\\/"):
        return tuple(text.split(":"))
    return sweep_values(text, source)


def read_inputs(vary: Any, scenario: Scenario, own: OwnClasses) -> dict[str, Input]:
    """Read and check the argument `vary=`."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("vary: must be a dict of keys, each with a range (low, high) or a list of choices.")
    inputs: dict[str, Input] = {}
    for written, values in vary.items():
        key = varied_key("vary", written)
        if key in inputs:
            raise InputError(f"vary: {key}: is given twice; keep one.")
        if isinstance(values, tuple):
            inputs[key] = _range(key, values, scenario)
        else:
            inputs[key] = _choices(key, values)
    # Each extreme is checked as a batch would check it, with the other keys in the middle of their values.
    middle = {key: each.value(0.5) for key, each in inputs.items()}
    rows = [tuple((middle | {key: end}).values()) for key, each in inputs.items() for end in each.extremes]
    if rows:
        design = Design(list(inputs), rows, ["vary"] * len(rows))
        Experiment(scenario, own, design=design).check(unwatched)
    return inputs


def _choices(key: str, given: Any) -> Input:
    """An input that takes each of a list's values equally often."""
    choices = argument(f"vary: {key}", given, lambda values: values)
    if not isinstance(choices, list) or len(choices) < 2:
        raise InputError(f"vary: {key}: needs a range (low, high), or a list of two or more choices.")
    if len(choices) == 2 and all(type(choice) in (int, float) for choice in choices):
        log.warning("vary: %s takes only %s and %s. A range is a tuple, or LOW:HIGH in a flag.", key, *choices)
    words = f"{key} among {value_in_words(choices)}"
    flag = f"{key}={', '.join(map(in_flow_style, choices))}"
    return Input(lambda point: choices[floor(point * len(choices))], words, (), flag)


def _amount(end: Any) -> float:
    """A range's end as a number. It may have a unit, which is compared with the key's own when the end is checked."""
    if str(end).rstrip().endswith("%"):
        return numerals.part(end)
    return numerals.megahertz(end)


def _end_reader(key: str, whole: bool, channels: bool) -> Callable[[Any], Any]:
    """The function that reads an end of this key's range."""
    if is_param(key):
        return as_number
    if whole:
        return numerals.real
    if channels:
        return numerals.megahertz
    return _amount


def _range(key: str, ends: tuple[Any, ...], scenario: Scenario) -> Input:
    """An input that takes evenly spaced values between the two ends, all equally likely.

    They are whole numbers or whole channels if the key needs that. Otherwise there are 100,000 to a million of them.
    """
    if len(ends) != 2:
        raise InputError(f"vary: {key}: a range is two numbers, low and high, with no step. Choices are a list.")
    whole = key in WHOLE_KEYS
    channels = key.endswith(".reserved") and not is_param(key)
    read = _end_reader(key, whole, channels)
    hint = f"vary: {key}: a tuple is a range, and choices go in a list; each end"
    low, high = (exact(argument(hint, end, read)) for end in ends)
    if low >= high:
        raise InputError(f"vary: {key}: the range must go from a lower number to a higher one.")
    if whole or channels:
        step = Fraction(1) if whole else exact(scenario.spec.market.channel_width)
        low = step * ceil(low / step)
        high = step * floor(high / step)
        if low > high:
            unit = "number" if whole else "channel"
            raise InputError(f"vary: {key}: the range holds no whole {unit}; widen it.")
        extremes: tuple[Any, ...] = (float(low), float(high))
    else:
        step = Fraction(10) ** (floor(log10(high - low)) - 5)
        # A low end of 0 is not checked, so that the range of a key that must be positive may still start there.
        extremes = ends if low else ends[1:]
    steps = (high - low) // step + 1
    words = f"{key} from {ends[0]} to {ends[1]}"
    return Input(lambda point: float(low + step * floor(point * steps)), words, extremes, f"{key}={ends[0]}:{ends[1]}")
