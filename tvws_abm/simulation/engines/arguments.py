"""Reads the arguments of `SpectrumMarket` that make up its scenario, as Mesa's tools and callers give them."""

from typing import Any

import numpy as np

from tvws_abm import limits
from tvws_abm.errors import InputError
from tvws_abm.scenario.loading import Scenario, ScenarioLike, check_size, load_scenario, with_changes, with_seed
from tvws_abm.scenario.schema import Spec

NOT_GIVEN = ...  # the default of `seed` and `rng`. It keeps the scenario's seed, while None asks for a fresh one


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
    """The seed that `seed` or `rng` gives, or None to keep the scenario's."""
    if seed is NOT_GIVEN and rng is NOT_GIVEN:
        return None
    # A None gives way to the other argument, since Mesa 3.5's batch_run passes rng=None beside a swept `seed`.
    given = [value for value in (seed, rng) if value is not None and value is not NOT_GIVEN]
    if len(given) > 1:
        raise InputError("seed: contradicts rng; keep one.")
    source = given[0] if given else np.random.default_rng()
    if isinstance(source, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(source).integers(limits.SEED_RANGE))
    return source
