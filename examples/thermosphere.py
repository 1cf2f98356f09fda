"""Steer an external simulator through a stream: start `dynfit serve`, then run `python examples/thermosphere.py`.

The simulator is a small stand-in for a thermosphere code. It is not GITM, and verifies no result about GITM or the real
atmosphere: it has four separate columns, with conduction and solar heating, and no winds, chemistry or cooling. The
"measurements" come from a second copy with the same start and the same sun, which flatters the estimates.
"""

import argparse
import copy
from collections.abc import Mapping

import numpy as np
from scipy.linalg.lapack import dgtsv

import dynfit

# The conductivity is T^exponent times a mixture of the two coefficients, in SI units.
TRUTH = {"molecular": 3.6e-4, "atomic": 5.6e-4, "exponent": 0.69}
OUTPUTS = ("least_density", "mean_density", "greatest_density")
STEP_SECONDS, STEPS_IN_A_DAY = 60.0, 1440

STREAM = {
    "name": "Conductivity of a reduced thermosphere",
    "model": {
        "kind": "external",
        "parameters": {
            "molecular": {"guess": TRUTH["molecular"], "fixed": True},
            "atomic": {"lower": 4e-4, "upper": 2e-3},
            "exponent": {"lower": 0.6, "upper": 1},
        },
        "outputs": {name: {} for name in OUTPUTS},
    },
    "estimator": {
        "method": "rcpe",
        "forgetting": 0.999,
        "weight": 1e4,
        "permutation": [1, 2],
        "scale": [1e-3, 1],
        "taps": [[[1, 0], [0, 0], [0, 1]]],
    },
}

BOLTZMANN, CROSS_SECTION, SPACING, BOTTOM_TEMPERATURE = 1.380649e-23, 1e-21, 1e4, 190.0
KILOMETRES = np.arange(100.0, 601, 10)
GRAVITY = 9.80665 * (6371 / (6371 + KILOMETRES)) ** 2
# O, N2 and O2.
MASSES, BOTTOM_NUMBERS = 1.66053907e-27 * np.array([16, 28, 32]), np.array([5e17, 9e18, 2e18])
LATITUDES, LONGITUDES, DECLINATION = np.radians([0, 20, -20, 35]), np.radians([0, 90, 180, 270]), np.radians(-20)


def integral_from_below(values: np.ndarray) -> np.ndarray:
    return SPACING * (values.cumsum(axis=1) - (values + values[:, :1]) / 2)


class Thermosphere:
    """Temperatures by column and height, advanced by backward Euler steps."""

    def __init__(self, spin_up_days: int = 27) -> None:
        self.steps = 0
        self._set_temperature(np.tile(1000 - 810 * np.exp(-(KILOMETRES - 100) / 50), (len(LATITUDES), 1)))
        for _ in range(spin_up_days * STEPS_IN_A_DAY):
            self.advance(TRUTH)
        self.steps = 0

    def _set_temperature(self, temperature: np.ndarray) -> None:
        """Each gas settles at once into hydrostatic balance."""
        thinning = np.exp(-MASSES[:, None, None] * integral_from_below(GRAVITY / (BOLTZMANN * temperature)))
        self.temperature = temperature
        self.numbers = BOTTOM_NUMBERS[:, None, None] * BOTTOM_TEMPERATURE / temperature * thinning

    def outputs(self) -> dict[str, float]:
        """The mass density at 300 km over the columns, in 1e-10 kg/m^3."""
        density = (1e10 * MASSES @ self.numbers[:, :, 20]).tolist()
        return dict(zip(OUTPUTS, (min(density), sum(density) / len(density), max(density)), strict=True))

    def _heating(self, number: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * self.steps / STEPS_IN_A_DAY
        flux = 1 + 0.15 * np.sin(angle / 27) + 0.05 * np.sin(angle / 3)
        height_of_sun = np.cos(LATITUDES) * np.cos(DECLINATION) * np.cos(angle + LONGITUDES - np.pi)
        height_of_sun = (height_of_sun + np.sin(LATITUDES) * np.sin(DECLINATION))[:, None]
        depth = CROSS_SECTION * integral_from_below(number[:, ::-1])[:, ::-1]
        sunlight = (height_of_sun > 1e-3) * flux * np.exp(-depth / np.maximum(height_of_sun, 1e-3))
        return CROSS_SECTION * number * (1.6e-4 * np.exp(-depth) + 4e-4 * sunlight)

    def advance(self, parameters: Mapping[str, float]) -> None:
        atoms, molecules = self.numbers[0], self.numbers[1] + self.numbers[2]
        mixture = (parameters["atomic"] * atoms + parameters["molecular"] * molecules) / (atoms + molecules)
        conductivity = self.temperature ** parameters["exponent"] * mixture
        faces = (conductivity[:, 1:] + conductivity[:, :-1]) / (2 * SPACING**2)
        inertia = BOLTZMANN * (2.5 * atoms + 3.5 * molecules) / STEP_SECONDS
        below, above = np.zeros((2, *inertia.shape))
        below[:, 1:], above[:, 1:-1] = faces, faces[:, 1:]
        below[:, -1] *= 2  # The top cell is half as thick, and loses no heat upwards.
        diagonal, right = inertia + below + above, inertia * self.temperature + self._heating(atoms + molecules)
        diagonal[:, 0], right[:, 0] = 1, BOTTOM_TEMPERATURE
        solution = dgtsv(-below.ravel()[1:], diagonal.ravel(), -above.ravel()[:-1], right.ravel())[3]
        self._set_temperature(solution.reshape(inertia.shape))
        self.steps += 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--days", type=int, default=14)
    options = parser.parse_args()
    with dynfit.Client(options.url) as client:
        stream = client.open_stream(STREAM)
        print(f"A stand-in, not GITM. The truth is atomic = {TRUTH['atomic']:g}, exponent = {TRUTH['exponent']:g}.")
        nature = Thermosphere()
        simulator = copy.copy(nature)
        for minute in range(options.days * STEPS_IN_A_DAY):
            measured, simulated = nature.outputs(), simulator.outputs()
            nature.advance(TRUTH)
            simulator.advance(stream.apply)
            stream.step({"t": minute, **measured}, simulated)
            if stream.rows % STEPS_IN_A_DAY == 0:
                found = ", ".join(f"{name} = {one['estimate']:.4g}" for name, one in stream.parameters.items())
                print(f"day {stream.rows // STEPS_IN_A_DAY}: {found}", flush=True)
        stream.delete()


if __name__ == "__main__":
    main()
