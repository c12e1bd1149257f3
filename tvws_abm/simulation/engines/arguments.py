"""Reads the arguments of `SpectrumMarket` that make up its scenario, as Mesa's tools and callers give them."""

import warnings
from typing import Any

import numpy as np

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.scenario.loading import Scenario, ScenarioLike, check_size, load_scenario, with_changes, with_seed
from tvws_abm.scenario.schema import Spec

NOT_GIVEN = ...  # the default of `seed` and `rng`. It differs from an explicit None, which earns a warning
_LOST_RNG = (
    "rng is None, so this run has the scenario's own seed. On Mesa 3.5, batch_run drops an `rng` among its "
    "parameters: sweep `seed` there instead, or give the seeds to batch_run itself, as rng=[1, 2, 3]."
)
_NO_SEED = (
    "seed is None, so this run has the scenario's own seed, and is the same each time. "
    "For a new market each time, give rng=numpy.random.default_rng()."
)


def scenario_from(scenario: ScenarioLike | None, rng: Any, keywords: dict[str, Any]) -> Scenario:
    """The model's scenario, with the changes that the keywords make and with the run's seed."""
    if scenario is None:
        raise InputError(
            'scenario: is required, as in SpectrumMarket("crowded"). SolaraViz makes a new model at each Reset, '
            'so it also needs model_params={"scenario": "crowded"}.'
        )
    seed = keywords.pop("seed", NOT_GIVEN)
    for name in keywords:
        if "." not in name and name not in Spec.model_fields:
            raise TypeError(f"SpectrumMarket() got an unexpected keyword argument {name!r}")
    changed = with_changes(load_scenario(scenario), keywords, "SpectrumMarket()")
    check_size(changed, limits.MESA_USERS, "Mesa agents", "Use `batch --runs 1` (the fast engine) or `solve`.")
    return with_seed(changed, _seed_from(seed, rng))


def _seed_from(seed: Any, rng: Any) -> Any:
    """The seed that `seed` or `rng` gives, or None to keep the scenario's. From a NumPy generator, a seed is drawn."""
    has_seed = seed is not None and seed is not NOT_GIVEN
    has_rng = rng is not None and rng is not NOT_GIVEN
    if has_seed and has_rng:
        raise InputError("seed: contradicts rng; keep one.")
    if has_seed:
        return seed
    if isinstance(rng, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(limits.SEED_RANGE))
    if has_rng:
        return rng
    if rng is None:
        warnings.warn(_LOST_RNG, stacklevel=4)
    elif seed is None:
        warnings.warn(_NO_SEED, stacklevel=4)
    return None
