"""The convergence study as a researcher would write it in Mesa: floats, no checks, and a stop after a quiet round."""

import mesa

SIZES, RUNS = range(100, 1001, 100), 200
TYPES = range(1, 11)
BANDWIDTH, RESERVED, FEE = 60.0, 30.0, 200.0
CUTOFF = 6  # Algorithm 2's lowest type served, for uniform types and no query cost


class User(mesa.Agent):
    def __init__(self, model: "Market", theta: int) -> None:
        super().__init__(model)
        self.theta, self.registered = theta, self.random.random() < 0.5

    def registered_utility(self, mu0: int) -> float:
        return self.theta * RESERVED / mu0 - FEE

    def plan_utility(self, mu1: int) -> float:
        return max(self.theta - CUTOFF, 0) * (BANDWIDTH - RESERVED) / mu1

    def step(self) -> None:
        model = self.model
        mu0 = model.mu0 + (not self.registered)
        gain = self.registered_utility(mu0) - self.plan_utility(model.size - mu0 + 1)
        if gain < 0 if self.registered else gain > 0:
            self.registered = not self.registered
            model.mu0 += 1 if self.registered else -1
            model.updates += 1


class Market(mesa.Model):
    def __init__(self, size: int, seed: int) -> None:
        super().__init__(rng=seed)
        self.size, self.updates = size, 0
        types = [TYPES[user % len(TYPES)] for user in range(size)]
        self.random.shuffle(types)
        self.mu0 = sum(User(self, theta).registered for theta in types)

    def step(self) -> None:
        before = self.updates
        self.agents.do("step")
        self.running = self.updates > before


def study(sizes: range, runs: int) -> list[tuple[int, int]]:
    """Each run's μ0 and updates."""
    endings = []
    for size in sizes:
        for seed in range(runs):
            model = Market(size, seed)
            model.run_model()
            endings.append((model.mu0, model.updates))
            getattr(mesa.Agent, "_ids", {}).pop(model, None)  # or Mesa 3.3 keeps it, and the peer would slow down
    return endings


if __name__ == "__main__":
    study(SIZES, RUNS)
