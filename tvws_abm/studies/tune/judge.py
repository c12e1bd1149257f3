"""The judge: it plays any named offers in the same fresh markets, and makes the records that the reports word."""

from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import NamedTuple

import pandas as pd

from tvws_abm import limits
from tvws_abm.market.doubt import as_listed
from tvws_abm.offers.goal import Goal
from tvws_abm.scenario.loading import with_offer
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.studies.run import simulated, too_large_to_log
from tvws_abm.studies.tune.cautions import Caution, cautions
from tvws_abm.studies.tune.findings import Findings, IfLower, Listed, Search, Study, Varied
from tvws_abm.studies.tune.sample import MarketSample
from tvws_abm.studies.tune.tally import Tally
from tvws_abm.studies.tune.verdicts import SITES_SERVED, Check, Verdicts, decide
from tvws_abm.text.progress import Progress, unwatched

LOWER = Fraction(4, 5)  # the factor on all valuations, to see what the offer earns if they are too hopeful


class Judgment(NamedTuple):
    findings: Findings
    cautions: list[Caution]

    @classmethod
    def of(cls, findings: Findings) -> "Judgment":
        return cls(findings, list(cautions(findings)))


class Judge:
    """Call `play` with the offers, the favorite first, and then ask for the `judgment`."""

    def __init__(self, fresh: MarketSample, goal: Goal, not_allowed: Collection[str] = ()) -> None:
        """The offers that are named in `not_allowed` are compared, but never recommended."""
        self._fresh = fresh
        self._goal = goal
        self._not_allowed = not_allowed
        self._offers: dict[str, PostedOffer] = {}
        self._rows: dict[PostedOffer, pd.DataFrame] = {}  # an offer that has two names is played once
        self._tallies: dict[PostedOffer, Tally] = {}
        self._verdicts: Verdicts | None = None

    def play(self, offers: Mapping[str, PostedOffer], progress: Progress = unwatched) -> Verdicts:
        """Play these offers in all the markets, and return the verdicts on all that have been played."""
        self._offers |= offers
        if new := [offer for offer in dict.fromkeys(offers.values()) if offer not in self._rows]:
            self._play(new, progress)
        self._verdicts = decide(self._offers, self._runs(), self._goal, self._not_allowed)
        return self._verdicts

    def judgment(self, search: Search | None = None) -> Judgment:
        """Look further into the recommended offer: who is served, the listed market, and lower valuations."""
        verdicts = self._verdicts
        assert verdicts, "no offer has been played"
        offer = self._offers[verdicts.recommended]
        if offer not in self._tallies:
            self._play([offer], unwatched)
        findings = Findings(
            self._study(),
            self._runs().drop(columns=SITES_SERVED),
            verdicts,
            self._tallies[offer].service(),
            self._in_the_listed_market(offer),
            self._if_lower(offer),
            search or Search(),
        )
        return Judgment.of(findings)

    def _play(self, offers: list[PostedOffer], progress: Progress) -> None:
        """Only the first offer's deals are added up, since that takes time."""
        first = offers[0]
        tally = self._tallies[first] = Tally(first.price_list.by if first.price_list else None)
        rows = self._fresh.play(offers, range(self._fresh.size), progress, tally)
        self._rows |= {offer: rows[rows["offer"] == index] for index, offer in enumerate(offers)}

    def _runs(self) -> pd.DataFrame:
        parts = (self._rows[offer].assign(offer=name) for name, offer in self._offers.items())
        return pd.concat(parts, ignore_index=True)

    def _study(self) -> Study:
        fresh = self._fresh
        return Study(
            fresh.experiment.scenario,
            self._goal,
            fresh.experiment.setting(with_pricing=False),
            fresh.experiment.own.names(),
            [Varied(key, each.words, each.flag) for key, each in fresh.inputs.items()],
            fresh.shares,
            fresh.counts_non_buyers,
        )

    def _in_the_listed_market(self, offer: PostedOffer) -> Listed | None:
        own = self._fresh.experiment.own
        listed = as_listed(self._fresh.experiment.scenario)
        if listed.timeline.peak_users() > limits.MESA_USERS or too_large_to_log(listed, own):
            return None
        return Listed.of(simulated(with_offer(listed, offer), own.without_market_welfare()))

    def _if_lower(self, offer: PostedOffer) -> IfLower:
        fields = list(dict.fromkeys(["operator_utility", *self._goal.fields[1:]]))
        (figures,) = self._fresh.with_valuations_times(LOWER).figures(fields, [offer])
        table = pd.DataFrame(figures, columns=fields)
        checks = (Check.of(requirement, table[requirement.field]) for requirement in self._goal.requirements)
        return IfLower(float(table["operator_utility"].mean()), [check for check in checks if not check.holds])
