"""The vehicle experiment of Blanchard, Sandu and Sandu: errors at one true load, beside those that they print."""

import numpy as np

from benchmarks.harness import print_table
from benchmarks.pc_ekf_coverage import VARIANTS, errors_of, fit_all, records_of
from examples.simulate_vehicle import MASS, POSITION

SEEDS = 20
# The error of the paper's one run, in kg / mm: of its sequential filter, then of its whole-record update.
PUBLISHED = {
    ("bump", 10): ("0.86 / 10.3", "0.05 / 1.8"),
    ("bump", 100): ("16.6 / 57.9", "0.21 / 1.9"),
    ("sine", 10): ("doubtful mass", "doubtful mass"),
    ("sine", 100): ("diverges", "2.1 kg"),
}


def main() -> None:
    truths, table = np.tile([MASS, POSITION], (SEEDS, 1)), []
    for (road, rows), published in PUBLISHED.items():
        records = records_of(road, truths, rows, np.random.default_rng(0))
        errors = [errors_of(fit_all(road, records, settings), truths) for settings in VARIANTS.values()]
        table.append([f"{road}, {rows} rows", *errors, *published])
    print_table(["RMS error, kg / mm", *VARIANTS, "paper, sequential", "paper, batch"], table)


if __name__ == "__main__":
    main()
