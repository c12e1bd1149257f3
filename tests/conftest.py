import os

from hypothesis import HealthCheck, settings

# HYPOTHESIS_PROFILE=deep searches afresh and at length; the default is seeded and quick.
common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", derandomize=True, max_examples=150, **common)
settings.register_profile("deep", max_examples=3000, **common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))
