"""The judge: it plays any named offers in the same fresh markets, and makes the records that the reports word."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import pandas as pd

from tvws_abm import limits
from tvws_abm.market.doubt import as_listed
from tvws_abm.scenario.loading import with_offer
from tvws_abm.scenario.prices import PostedOffer
from tvws_abm.studies.run import simulated, too_large_to_log
from tvws_abm.studies.tune.cautions import Caution, cautions
from tvws_abm.studies.tune.findings import Findings, Listed, Search, Study, Varied
from tvws_abm.studies.tune.request import Request
from tvws_abm.studies.tune.sample import MarketSample, Plays
from tvws_abm.studies.tune.tally import Groups, Service, Tally
from tvws_abm.studies.tune.verdicts import SERVED, Verdicts, decide
from tvws_abm.studies.tune.what_if import ChangedMarkets, check_offers
from tvws_abm.text.progress import Progress, unwatched


class Judgment(NamedTuple):
    findings: Findings
    cautions: list[Caution]

    @classmethod
    def of(cls, findings: Findings) -> "Judgment":
        return cls(findings, list(cautions(findings)))


class Judge:
    """Call `play` with the offers, and then ask for the `judgment`."""

    def __init__(
        self,
        request: Request,
        fresh: MarketSample,
        what_ifs: list[ChangedMarkets],
        by: str | None = None,
        favorite: str | None = None,
        not_allowed: Collection[str] = (),
    ) -> None:
        """`by` is the attribute for the report's groups. The last two are as in `decide`."""
        self._request = request
        self._fresh = fresh
        self._what_ifs = what_ifs
        self._by = by
        self._favorite = favorite
        self._not_allowed = not_allowed
        self._offers: dict[str, PostedOffer] = {}
        self._plays: dict[PostedOffer, Plays] = {}  # an offer that has two names is played once
        self._services: dict[PostedOffer, Service] = {}
        self._verdicts: Verdicts | None = None

    def play(self, offers: Mapping[str, PostedOffer], progress: Progress = unwatched) -> Verdicts:
        """Play these offers in all the markets, and return the verdicts on all that have been played."""
        check_offers(offers, self._fresh, self._what_ifs)
        self._offers |= offers
        if new := [offer for offer in dict.fromkeys(offers.values()) if offer not in self._plays]:
            tallies = [Tally(self._groups(), self._priced_by()) for _ in new]
            plays = self._fresh.play(new, range(self._fresh.size), progress, tallies)
            for index, (offer, tally) in enumerate(zip(new, tallies, strict=True)):
                self._plays[offer] = Plays(*(rows[rows["offer"] == index] for rows in plays))
                self._services[offer] = tally.service()
        counted = self._named_plays().counted
        self._verdicts = decide(self._offers, counted, self._request.goal, self._not_allowed, self._favorite)
        return self._verdicts

    def judgment(self, search: Search | None = None, progress: Progress = unwatched) -> Judgment:
        """Play the what-ifs and the listed market too, and gather all that was found."""
        verdicts = self._verdicts
        assert verdicts, "no offer has been played"
        cases = []
        for changed in self._what_ifs:
            cases.append(changed.play(self._offers, self._request.goal, self._not_allowed))
            progress(len(cases) / len(self._what_ifs))
        # The first of the offers that are given has files of its own, and only a run tells what a menu holds.
        names = [verdicts.recommended, *([] if search else list(self._offers)[:1])]
        names += [name for name, offer in self._offers.items() if self._fresh.has_a_menu(offer)]
        runs, counted = self._named_plays()
        findings = Findings(
            self._study(),
            runs.drop(columns=SERVED),
            counted,
            verdicts,
            {name: self._services[offer] for name, offer in self._offers.items()},
            self._in_the_listed_market(set(names)),
            cases,
            search,
        )
        return Judgment.of(findings)

    def _named_plays(self) -> Plays:
        by_offer = ([rows.assign(offer=name) for rows in self._plays[offer]] for name, offer in self._offers.items())
        return Plays(*(pd.concat(parts, ignore_index=True) for parts in zip(*by_offer, strict=True)))

    def _priced_by(self) -> list[str]:
        return [offer.price_list.by for offer in self._offers.values() if offer.price_list]

    def _groups(self) -> Groups:
        """Those that were asked for, or else those of a price list, of a requirement or of the market's own keys."""
        scenario = self._fresh.experiment.scenario
        regime = scenario.timeline.at(1)
        of_requirements = (share.attribute for share in self._request.shares.values())
        return Groups.of(
            scenario, [self._by, *self._priced_by(), *of_requirements, regime.support.by, regime.outside.by]
        )

    def _study(self) -> Study:
        fresh = self._fresh
        return Study(
            fresh.experiment.own.with_default_policy(self._request.scenario),
            self._request.goal,
            fresh.experiment.setting(with_pricing=False),
            fresh.experiment.own.names(),
            [Varied(key, each.words, each.flag) for key, each in fresh.inputs.items()],
            self._request.shares,
            fresh.counts_non_buyers,
            self._groups(),
            self._by,
            self._request.for_other_support,
        )

    def _in_the_listed_market(self, names: Collection[str]) -> dict[str, Listed]:
        own = self._fresh.experiment.own
        listed = as_listed(self._fresh.experiment.scenario)
        if listed.timeline.peak_users() > limits.MESA_USERS or too_large_to_log(listed, own):
            return {}
        own = own.without_market_welfare()
        return {name: Listed.of(simulated(with_offer(listed, self._offers[name]), own)) for name in names}
