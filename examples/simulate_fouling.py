"""Write the simulated data of fouling.yaml. It uses the closed form and no part of dynfit."""

import csv
from pathlib import Path

import numpy as np

CAPACITY, INTERVAL, ROWS = 50.0, 5.0, 300

if __name__ == "__main__":
    random, excess = np.random.default_rng(1), 0.0
    with Path(__file__).with_name("fouling.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["minute", "power", "excess"])
        for row, power in enumerate(np.repeat(random.choice([10, 20, 40, 60], ROWS // 10), 10)):
            writer.writerow([f"{row * INTERVAL:g}", power, f"{excess + random.normal(0, 0.2):.2f}"])
            transfer = 2.0 - 0.8 * (row + 0.5) / ROWS
            excess += (power / transfer - excess) * -np.expm1(-transfer * INTERVAL / CAPACITY)
