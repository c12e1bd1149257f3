"""`sensitivity`: how much of each output's variance is due to each key, and to chance."""

from collections.abc import Mapping
from functools import partial
from math import floor
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc, sobol_indices

from tvws_abm import limits
from tvws_abm.errors import InputError, RunError
from tvws_abm.files import numerals
from tvws_abm.results.folder import PathText
from tvws_abm.results.reading import read_table
from tvws_abm.scenario.loading import ScenarioLike, load_scenario, with_seed
from tvws_abm.scenario.values import argument
from tvws_abm.simulation.mechanism import Mechanism
from tvws_abm.simulation.own.classes import OwnClasses, Reporters
from tvws_abm.simulation.policies.interface import Policy
from tvws_abm.simulation.rules import UserClasses
from tvws_abm.studies.batch.batch import finished_runs, for_the_folder
from tvws_abm.studies.batch.design import Design
from tvws_abm.studies.batch.experiment import Experiment
from tvws_abm.studies.batch.journal import FAILURES, RUNS
from tvws_abm.studies.batch.result import StoredRuns
from tvws_abm.studies.batch.runner import Runner
from tvws_abm.studies.batch.statistics import HERDED, blocks
from tvws_abm.studies.sensitivity.result import CHANCE, OUTPUTS, Sensitivity
from tvws_abm.studies.vary import Input, read_inputs
from tvws_abm.text.progress import Progress
from tvws_abm.theory.exact import Floats

RESAMPLES = 499  # how many bootstrap resamples the intervals come from


class _Study(Experiment):
    """An experiment whose folder is marked as that of `sensitivity`, so that no batch goes on in it."""

    command = "sensitivity"


def _design(inputs: dict[str, Input], samples: int, seed: int) -> Design:
    """Saltelli's scheme: two samples A and B, and for each input a copy of A with that input taken from B."""
    size = len(inputs) + 1  # chance is the last input
    a, b = np.hsplit(qmc.Sobol(2 * size, seed=np.random.default_rng(seed)).random(samples), 2)
    mixed = [np.where(np.arange(size) == index, b, a) for index in range(size)]
    points = np.vstack([a, b, *mixed]).tolist()
    rows = [tuple(each.value(u) for each, u in zip(inputs.values(), point, strict=False)) for point in points]
    seeds = [floor(point[-1] * limits.SEED_RANGE) for point in points]
    return Design(list(inputs), rows, ["vary"] * len(rows), seeds)


def _sobol(values: Floats) -> Floats:
    """The Sobol indices, as an array of (first order, total) × outputs × inputs.

    `values` is outputs × matrices × samples. The matrices are those of `_design`: A, B, and then one for each input.
    """
    parts = {"f_A": values[:, 0], "f_B": values[:, 1], "f_AB": values[:, 2:].swapaxes(0, 1)}
    with np.errstate(all="ignore"):  # a resample may have no variance
        found = sobol_indices(func={name: part.copy() for name, part in parts.items()}, n=values.shape[-1])
    return np.reshape([found.first_order, found.total_order], (2, len(values), -1))


def index_table(values: Floats, keys: list[str], seed: int, outputs: tuple[str, ...] = OUTPUTS) -> pd.DataFrame:
    """The Sobol indices of each output and key, with bootstrap intervals. `values` is as for `_sobol`.

    An output that never varies, or that some run lacks, has empty indices. The bootstrap treats the samples as
    independent, though they are spread evenly, so the intervals are cautious.
    """
    # (estimate, low, high) × (first order, total) × outputs × keys
    indices = np.full((3, 2, len(outputs), len(keys)), np.nan)
    spread = np.ptp(values[:, :2], axis=(1, 2))
    usable = (spread > 1e-12 * np.abs(values).max(axis=(1, 2))) & ~np.isnan(values).any(axis=(1, 2))
    if usable.any():
        samples = values.shape[-1]
        rng = np.random.default_rng(seed)
        resampled = [_sobol(values[usable][..., rng.integers(samples, size=samples)]) for _ in range(RESAMPLES)]
        indices[:, :, usable] = [_sobol(values[usable]), *np.quantile(resampled, [0.025, 0.975], axis=0)]
    columns = {
        name + suffix: indices[stat, order].ravel()
        for order, name in enumerate(("first", "total"))
        for stat, suffix in enumerate(("", "_ci_low", "_ci_high"))
    }
    return pd.DataFrame({"output": np.repeat(outputs, len(keys)), "key": keys * len(outputs)} | columns)


def sensitivity(
    scenario: ScenarioLike,
    vary: Mapping[str, tuple[float, float] | list[Any]],
    samples: int = 256,
    *,
    out: PathText | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    user: UserClasses = None,
    policy: Policy | None = None,
    mechanism: Mechanism | None = None,
    reporters: Reporters = None,
    seed: int | None = None,
    pdf: bool = False,
    progress: Progress | bool = False,
) -> Sensitivity:
    """Find which inputs matter, as Sobol indices of the last episode's outputs. Chance counts as the input `seed`.

    Args:
        scenario: a shipped name, a path, a dict or a `Scenario`.
        vary: dotted keys, each with a tuple (low, high) for a range or a list of choices, all equally likely.
        samples: a power of two. The study takes samples × (keys + 3) runs.
        user, policy, mechanism, reporters: your own code, as in `run`. A reporter is an output.
        out, workers, scheduler, seed, pdf, progress: as in `batch`.

    Returns:
        The tables `indices` and `runs`, with `figure()`.

    Example:
        >>> study = tv.sensitivity("convergence", {"market.reservation_cost": (0, 5)}, samples=32)
        >>> study.indices.query("output == 'operator_utility'")["total"].round().tolist()
        [1.0, 0.0]
    """
    scenario = with_seed(load_scenario(scenario), seed)
    own = for_the_folder(OwnClasses.of(policy, user, reporters, mechanism), out)
    inputs = read_inputs(vary, scenario, own)
    most = 2 ** ((limits.COMBINATIONS // (len(inputs) + 3)).bit_length() - 1)  # the largest power of two that fits
    samples = argument("samples", samples, partial(numerals.whole, least=2, most=most))
    if samples & (samples - 1):  # this is 0 only for a power of two
        above = 2 ** samples.bit_length()
        raise InputError(f"samples: must be a power of two, such as {above // 2} or {above}.")
    study = _Study(scenario, own, design=_design(inputs, samples, scenario.seed))
    with Runner(own, workers, scheduler) as runner, finished_runs(study, runner, out, progress) as store:
        failures = read_table(store.folder / FAILURES)
        if len(failures):
            first = f"The first, with seed {failures['seed'][0]}: {failures['error'][0]}"
            raise RunError(f"{len(failures):,} runs failed, and the indices need them all. {first}")
        outputs = OUTPUTS + own.columns
        # Each combination has one run, so its first block holds it all.
        run_blocks = (next(blocks(store, combination, OUTPUTS)) for combination in study.combinations)
        last_episodes = np.array([[block[name][0, -1] for name in (HERDED, *outputs)] for block in run_blocks])
        herded = int(last_episodes[:, 0].sum())
        by_run = last_episodes[:, 1:]
        values = by_run.T.reshape(len(outputs), -1, samples)
        indices = index_table(values, [*inputs, CHANCE], scenario.seed, outputs)
        lacking = dict(zip(outputs, np.isnan(by_run).sum(axis=0).tolist(), strict=True))
        varied = [each.words for each in inputs.values()]
        runs = StoredRuns(store.folder / RUNS, keep=out is None)
        result = Sensitivity(scenario, samples, most, study.setting(), varied, lacking, herded, indices, runs)
        if out is not None:
            store.save({"indices": indices}, {"indices": result.figure}, pdf)
    return result
