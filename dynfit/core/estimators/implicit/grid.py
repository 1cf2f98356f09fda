"""Cuts stretches of rows into links."""

from typing import NamedTuple

import numpy as np

from dynfit.core.estimators.implicit.chain import CARRIED, FORECAST, INITIAL, OPENING, UNIT
from dynfit.core.estimators.recursion import Rows
from dynfit.core.native.struct import Floats, Ints

FEWEST_SUBSTEPS, MOST_SUBSTEPS = 4, 32


class Stretch(NamedTuple):
    """Consecutive rows of one experiment. They follow `start`, which is t0 where the stretch is `opening`."""

    experiment: int
    t0: float
    opening: bool
    start: float
    inputs_at_start: Floats
    rows: Rows

    @property
    def gaps(self) -> Floats:
        return np.diff(self.rows.times, prepend=self.start)


class Links(NamedTuple):
    kinds: Ints
    rows: Ints
    arrives: Ints
    starts: Floats
    ends: Floats
    scales: Floats


def typical_gap(stretches: list[Stretch]) -> float:
    gaps = np.concatenate([stretch.gaps for stretch in stretches])
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0


def shocks_in(gaps: Floats, step: float, typical: float, substeps: int) -> Floats:
    """How many times the process noise acts in each gap. A long gap gets more, so that none acts over a long time."""
    if step:
        return np.round(gaps / step)
    return np.where(gaps > 0, np.round(substeps * np.clip(gaps / typical, 1, 1000)), 0)


def links_of(stretch: Stretch, first_row: int, step: float, shocks: Ints | None) -> Links:
    """`shocks` counts them for each row. With None there is no process noise, and one link leads to each row.

    In continuous time a substep's noise acts at its middle, which is accurate to second order. One more link, with no
    noise, then leads on to the row.
    """
    gaps, times = stretch.gaps, stretch.rows.times
    before = np.concatenate([[stretch.start], times[:-1]])
    counts = np.ones(len(gaps), np.int64) if shocks is None else np.maximum(shocks, 1) if step else shocks + 1
    rows = np.repeat(np.arange(len(gaps)), counts)
    place = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    arrives = place == counts[rows] - 1
    if shocks is None:
        ends, scales = times, np.sqrt(gaps / (step or 1.0))
    elif step:
        ends = stretch.t0 + (np.round((before[rows] - stretch.t0) / step) + place + 1) * step
        scales = (shocks[rows] > 0).astype(float)
    else:
        lengths = (gaps / np.maximum(shocks, 1))[rows]
        ends, scales = before[rows] + (place + 0.5) * lengths, np.sqrt(lengths) * ~arrives
    ends = np.where(arrives, times[rows], ends)
    kinds = np.full(len(rows), FORECAST)
    if stretch.opening:
        kinds[0] = OPENING
    lead = [INITIAL] if stretch.opening else [UNIT, CARRIED]
    zeros, still = np.zeros(len(lead), np.int64), np.full(len(lead), stretch.start)
    return Links(
        kinds=np.concatenate([lead, kinds]),
        rows=first_row + np.concatenate([zeros, rows]),
        arrives=np.concatenate([zeros, arrives]),
        starts=np.concatenate([still, [stretch.start], ends[:-1]]),
        ends=np.concatenate([still, ends]),
        scales=np.concatenate([[1.0] if stretch.opening else [1.0, 0.0], scales]),
    )
