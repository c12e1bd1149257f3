"""Who is in the market and where, and the random streams from which that is drawn."""

from tvws_abm.moved import former_names

__getattr__ = former_names(__name__)
