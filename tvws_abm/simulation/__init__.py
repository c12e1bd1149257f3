"""The Mesa model, its agents and the mechanism. The folders hold what they stand on. Start at model.py."""

from tvws_abm.moved import stand_in_for

stand_in_for(*(f"{__name__}.{module}" for module in ("episode", "neighbors", "places", "reporters")))
