"""Users who move at once, as a researcher would write them in Mesa. It is `peer.py` with another step.

python -m benchmarks.peer_at_once RUNS FILE.csv
"""

import sys

import mesa
import pandas as pd

from benchmarks import peer

ACTIVITY = 0.1


class User(peer.User):
    def wants_to_switch(self) -> bool:
        mu0 = self.model.mu0 + (not self.registered)
        gain = self.registered_utility(mu0) - self.plan_utility(self.model.size - mu0 + 1)
        return gain < 0 if self.registered else gain > 0


class Market(mesa.Model):
    def __init__(self, size: int, seed: int) -> None:
        super().__init__(rng=seed)
        self.size, self.updates = size, 0
        self.users = [User(self, peer.TYPES[user % len(peer.TYPES)]) for user in range(size)]
        self.mu0 = sum(user.registered for user in self.users)

    def step(self) -> None:
        movers = [user for user in self.users if self.random.random() < ACTIVITY and user.wants_to_switch()]
        for user in movers:
            user.registered = not user.registered
            self.mu0 += 1 if user.registered else -1
        self.updates += len(movers)
        self.running = any(user.wants_to_switch() for user in self.users)


def study(runs: int) -> pd.DataFrame:
    rows = []
    for size in peer.SIZES:
        for run in range(runs):
            model = Market(size, seed=size * runs + run)
            model.run_model()
            rows.append({"users.total": size, "mu0": model.mu0, "updates": model.updates, "slots": model.steps})
            getattr(mesa.Agent, "_ids", {}).pop(model, None)  # or Mesa 3.3 keeps it, and the peer would slow down
    return pd.DataFrame(rows)


if __name__ == "__main__":
    study(int(sys.argv[1])).to_csv(sys.argv[2], index=False)
