import numpy as np
import pytest
from scipy import special, stats

from dynfit.core.estimators.pc_ekf.basis import HERMITE, Basis, Collocation, Family, halton
from dynfit.core.estimators.pc_ekf.priors import Marginal
from dynfit.core.spec.priors import GammaPrior, LaplacePrior, NormalPrior


@pytest.mark.parametrize(
    ("family", "rule"),
    [
        (HERMITE, special.roots_hermitenorm(12)),
        (Family("jacobi"), special.roots_legendre(12)),
        (Family("jacobi", 2, 5), special.roots_jacobi(12, 4, 1)),
        (Family("jacobi", 0.5, 0.5), special.roots_chebyt(12)),
        (Family("laguerre", 2.5), special.roots_genlaguerre(12, 1.5)),
    ],
)
def test_each_family_is_orthonormal_under_gauss_quadrature(family, rule):
    nodes, weights = rule
    psi = family.polynomials(nodes, 9)
    assert (psi * weights / weights.sum()) @ psi.T == pytest.approx(np.eye(10), abs=1e-9)


def test_halton_points_are_scipys_without_the_first():
    assert halton(50, 3, 0) == pytest.approx(stats.qmc.Halton(3, scramble=False).random(51)[1:])


def test_collocation_is_well_conditioned_in_two_dimensions_and_in_many():
    published = Collocation(Basis((Family("jacobi", 2, 2),) * 2, 4), 30, 0)
    assert np.linalg.cond(published.matrix) == pytest.approx(9.5, abs=0.05)
    assert np.linalg.cond(Collocation(Basis((HERMITE,) * 20, 2), 462, 0).matrix) < 20


def test_the_error_of_a_fit_is_that_of_leaving_each_point_out():
    collocation = Collocation(Basis((HERMITE, Family("laguerre", 3)), 2), 12, 0)
    matrix, values = collocation.matrix, np.sin(collocation.points.sum(axis=1))
    misses = [
        matrix[q] @ np.linalg.lstsq(np.delete(matrix, q, 0), np.delete(values, q))[0] - values[q] for q in range(12)
    ]
    assert collocation.fit(values[:, None]).error == pytest.approx([np.mean(np.square(misses))])


@pytest.mark.parametrize(
    ("marginal", "exact"),
    [
        (Marginal(NormalPrior(distribution="normal", mean=1, sd=2), 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
        (Marginal(NormalPrior(distribution="normal", mean=0, sd=1), 12, np.inf), stats.truncnorm(12, np.inf)),
        (Marginal(GammaPrior(distribution="gamma", shape=2, scale=3), 0, np.inf), stats.gamma(2, scale=3)),
        (Marginal(LaplacePrior(distribution="laplace", mean=1, scale=2), -np.inf, np.inf), stats.laplace(1, 2)),
        (Marginal(None, 0.01, 100, logged=True), stats.loguniform(0.01, 100)),
    ],
)
def test_normal_coordinates_map_to_the_priors_quantiles(marginal, exact):
    u = np.linspace(-4, 4, 9)
    assert marginal.from_normal(u) == pytest.approx(exact.ppf(special.ndtr(u)), rel=1e-7)
