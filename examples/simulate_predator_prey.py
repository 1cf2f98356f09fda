"""Write the data of predator_prey.yaml. It uses no part of dynfit, so a fit is a real check."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

TRUTH = {
    "growth": 1,
    "crowding": 0.25,
    "predation": 1,
    "death": 0.4,
    "competition": 0.05,
    "conversion": 1,
    "handling": 1,
}


def simulate(
    random: np.random.Generator,
    rates: Sequence[float] = tuple(TRUTH.values()),
    start: Sequence[float] = (1.0, 1.0),
    rows: int = 50,
    disturbance: float = 0.05,
) -> dict[str, list[float]]:
    growth, crowding, predation, death, competition, conversion, handling = rates
    (p, q), h, seen = start, 0.1, []
    for shocks in random.normal(0, disturbance * math.sqrt(h), (rows, 10, 2)).tolist():
        for prey_shock, predator_shock in shocks:
            eaten = 1 / (1 + handling * p)
            p, q = (
                p * math.exp(h * (growth - crowding * p - predation * q * eaten) + prey_shock),
                q * math.exp(h * (conversion * p * eaten - death - competition * q) + predator_shock),
            )
        seen.append((p, q))
    prey, predators = (np.array(seen) * random.lognormal(0, 0.1, (rows, 2))).T.tolist()
    return {"t": list(range(1, rows + 1)), "prey": prey, "predators": predators}


if __name__ == "__main__":
    columns = simulate(np.random.default_rng(1))
    table, path = np.column_stack(list(columns.values())), Path(__file__).with_name("predator_prey.csv")
    np.savetxt(path, table, "%.4g", ",", header=",".join(columns), comments="")
