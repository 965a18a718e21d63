"""The ADMM against a general convex solver, its fused form, and the paper's projection."""

from collections import deque
from dataclasses import replace
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from solver.specimens import blur, camera, gaussian, spots

import napari_pesc as pesc
from napari_pesc.calibrate.calibration import Settings
from napari_pesc.calibrate.summary import summarise
from napari_pesc.instruments.microscope import Model
from napari_pesc.instruments.preparing import prepare
from napari_pesc.methods.frame import calibrate
from napari_pesc.model.convolution import Convolution
from napari_pesc.model.grid import Grid
from napari_pesc.model.likelihood import Misfit
from napari_pesc.model.operator import Gain, Mask
from napari_pesc.paper import Epigraph
from napari_pesc.priors.fused_rule import FusedRule
from napari_pesc.priors.learned import Rule, load
from napari_pesc.priors.weighted import Differences, WeightedSquares
from napari_pesc.solve.admm import Term, Variables, admm
from napari_pesc.solve.fused import fused, plain
from napari_pesc.solve.loop import Loop
from napari_pesc.solve.margin import layout


def problem_of(shape, psf=None, **options):
    if psf is None:
        psf = np.random.default_rng(0).random((3,) * len(shape)) + 0.5
    psf = psf / psf.sum()
    image = camera(300 * blur(spots(shape, 12), psf)).astype(float)
    image.flat[7] = np.nan
    settings = Settings(noise=pesc.CameraNoise(2, 3, 100), uncorrected=("hot-pixels",), **options)
    return prepare(image, psf, settings, calibrate([image], psf, settings))[0]


def solved(problem, solver, count, rule=FusedRule):
    settings, psf = problem.settings, problem.psf
    shape, cell = layout(problem.observed.shape, psf, settings.boundary)
    summary = summarise(psf, problem.calibration)
    model = Model(problem, rule(load(psf.ndim), summary, settings.strength), Grid(shape), cell)
    method = Loop(model.problem())
    return method, deque(islice(method.iterate(solver), count), 1)[0]


def fit(method):
    return method.problem.operator.forward(method.variables.scene)


def matrix(operator, shape, dtype=float):
    basis = np.eye(np.prod(shape), dtype=dtype).reshape(-1, *shape)
    return np.array([operator.forward(one).ravel() for one in basis]).T


def close(found, expected, share):
    np.testing.assert_allclose(found, expected, atol=share * np.abs(expected).max())


@pytest.mark.parametrize("shape", [(301,), (23, 300), (17, 10, 13), (30, 40, 40)])
@pytest.mark.parametrize("nonnegative", [True, False])
def test_the_fused_iterates_are_the_plain_ones(shape, nonnegative):
    problem = problem_of(shape, nonnegative=nonnegative, strength=1.5)
    saturated = problem.observed > 0.6 * problem.observed.max()
    gain = np.linspace(0.8, 1.2, shape[-1], dtype=np.float32)
    precision = problem.precision * ~saturated
    problem = replace(problem, precision=precision, saturated=saturated, gain=gain)
    (quick, figures), (slow, expected) = (solved(problem, s, 15) for s in (fused, plain))
    close(quick.variables.scene, slow.variables.scene, 1e-3)
    for found, split in zip(quick.variables.splits, slow.variables.splits, strict=True):
        close(found, split, 2e-3)
    close(fit(quick), fit(slow), 1e-3)
    for name in "misfit", "cost", "step", "distance":
        assert getattr(figures, name) == pytest.approx(getattr(expected, name), rel=5e-3)


@pytest.mark.parametrize("shape", [(301,), (23, 300), (3, 10, 13), (40, 50, 60)])
@pytest.mark.parametrize("nonnegative", [True, False])
def test_the_fused_rule_gives_the_plain_rules_variances(shape, nonnegative):
    method, _ = solved(problem_of(shape, nonnegative=nonnegative, strength=1.5), fused, 2)
    misfit, prior = (term.function for term in method.terms[:2])
    rule, state, grid = (
        method.problem.prior.rule,
        method.variables,
        replace(method.problem.grid, workers=3),
    )
    rest = state.scene, misfit.precision
    for number, before in (0, (None, None)), (1, (prior.stacked, prior.variances)):
        expected = Rule.variances(rule, grid, number, state.splits[1], before[0], *rest)
        found = WeightedSquares(rule.variances(grid, number, state.splits[1], before[1], *rest))
        errors = np.abs(found.stacked / expected - 1)
        assert errors.mean() < 0.002
        assert errors.max() < 0.02


@pytest.mark.parametrize(
    ("shape", "options", "varying"),
    [
        ((40,), {}, False),
        ((40,), {}, True),
        ((9, 10), {"strength": 2.0}, False),
        ((12, 12), {"boundary": "periodic", "nonnegative": False}, False),
        ((6, 7, 8), {"boundary": "periodic"}, False),
    ],
)
def test_with_its_weights_fixed_the_default_reaches_the_minimum(shape, options, varying):
    problem = problem_of(shape, **options)
    if varying:
        problem = replace(problem, psf_at=lambda z: np.array([z, 60, 40 - z]) / 100)
    method, _ = solved(problem, plain if varying else fused, 3000 if varying else 8000)
    grid, (misfit, prior) = method.problem.grid, (term.function for term in method.terms[:2])
    blurring = matrix(method.problem.operator, grid.shape).round(9)
    bands = matrix(Differences(grid), grid.shape) / prior.stacked.ravel()[:, None] ** 0.5
    x = cp.Variable(grid.size, nonneg=problem.calibration.nonnegative)
    residual = cp.multiply(misfit.precision.ravel() ** 0.5, blurring @ x - misfit.observed.ravel())
    objective = cp.sum_squares(residual) + cp.sum_squares(bands @ x)
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    scene = method.variables.scene
    close(scene[problem.frame], x.value.reshape(grid.shape)[problem.frame], 0.01)
    x.value = scene.ravel().clip(0 if x.is_nonneg() else -np.inf)
    assert objective.value == pytest.approx(least, rel=0.005)


def test_complex_data_through_an_operator_that_is_no_convolution():
    rng, grid = np.random.default_rng(0), Grid((6, 7), complex_valued=True)
    observed, coil = rng.normal(size=(2, 6, 7)) + 1j * rng.normal(size=(2, 6, 7))
    band = Convolution(grid, rng.random((6, 7)) < 0.6)
    instrument = Mask(rng.random((6, 7)) < 0.9) @ band @ Gain(coil)
    precision, variances = rng.uniform(0.5, 2, (6, 7)), rng.uniform(0.5, 5, (4, 6, 7))
    terms = [
        Term(Misfit(observed, precision), instrument, 0.5),
        Term(WeightedSquares(variances), Differences(grid), 0.5),
    ]
    state = Variables(observed, [term.operator.forward(observed) for term in terms])
    deque(islice(admm(terms, state, grid), 600), 0)

    a, d = (matrix(term.operator, grid.shape, complex) for term in terms)
    weighted = a.conj().T * precision.ravel()
    normal = weighted @ a + d.conj().T / variances.ravel() @ d
    close(state.scene.ravel(), np.linalg.solve(normal, weighted @ observed.ravel()), 1e-4)


def test_the_defaults_minimum_is_the_papers_projection():
    """Of the whitened image, onto the epigraph of the cost as a function of the whitened fit."""
    problem = problem_of((14,), gaussian(0.6), boundary="periodic", nonnegative=False)
    problem = replace(problem, precision=np.ones(14, np.float32))
    method, figures = solved(problem, fused, 3000)
    misfit, prior = (term.function for term in method.terms)
    whiten = misfit.precision.astype(float) ** 0.5
    unblur = np.linalg.inv(whiten[:, None] * matrix(method.blur, (14,)))
    bands = matrix(Differences(method.problem.grid), (14,)) / prior.stacked.ravel()[:, None] ** 0.5
    gram = (bands @ unblur).T @ (bands @ unblur)
    epigraph = Epigraph(
        lambda u: u @ gram @ u / 2, subgradient=lambda u: gram @ u, scale=figures.cost**-0.5
    )
    nearest = epigraph.project(whiten * misfit.observed, tolerance=1e-6).w
    moved = np.linalg.norm(nearest - whiten * misfit.observed)
    assert moved > 0.5
    assert np.linalg.norm(whiten * fit(method) - nearest) < 0.01 * moved


@pytest.mark.parametrize("shape", [(300, 280), (36, 50, 50)])
def test_threads_do_not_change_the_result(shape):
    psf = np.ones((3,) * len(shape))
    image = camera(300 * blur(spots(shape, 100), psf / psf.sum()))
    one, three = (pesc.deconvolve(image, psf, workers=n).image for n in (1, 3))
    np.testing.assert_array_equal(one, three)
