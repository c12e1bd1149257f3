"""What a program may have pickled: scenarios, results, and instances of the public classes.

A release's pickles are pinned once, with that release and the lowest versions of its libraries installed, since later
libraries read those: python pickles.py FOLDER
"""

import lzma
import pickle
import sys
from pathlib import Path

import tvws_abm as tv

SMALL = {"users.total": 12, "episodes": 1, "operator.fee.step": 10}


def province():
    return tv.Scenario(tv.load_scenario("province").to_dict()).replace(SMALL)


def first_row():
    return tv.SpectrumMarket(province(), reporters={"two": lambda model: 2}).run_episode()


MAKERS = {
    "scenario": province,
    "offer": lambda: tv.Offer(24, 100, cutoff=3),
    "row": first_row,
    "run": lambda: tv.run(province()),
    "solve": lambda: tv.solve(province()),
    "batch": lambda: tv.batch(province(), 2, sweep={"market.range": [5, 15]}, paired=True),
    "sensitivity": lambda: tv.sensitivity("radio", {"market.reservation_cost": (0, 5)}, samples=2),
    "tune": lambda: tv.tune(province(), require=["buyers>=2"], runs=2, workers=1),
}

if __name__ == "__main__":
    made = {name: make() for name, make in MAKERS.items()}
    Path(sys.argv[1], "pickles.xz").write_bytes(lzma.compress(pickle.dumps(made)))
