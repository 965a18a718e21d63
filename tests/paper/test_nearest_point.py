from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from paper import convex
from paper.scenes import Huber, blobs, last, lopsided_psf, problem

from napari_pesc.costs import L2
from napari_pesc.methods import pesc_fixed
from napari_pesc.methods._risk import best_level, typical_crop
from napari_pesc.paper import Epigraph
from napari_pesc.priors import COSTS

CASES = {
    "1-D": ((30,), (4,), (1.0,), "open", False),
    "2-D open": ((9, 10), (3, 2), (1.0, 1.5), "open", True),
    "2-D denoising": ((9, 10), (1, 1), (1.0, 1.0), "open", False),
    "3-D periodic": ((4, 5, 6), (2, 3, 3), (2.5, 1.0, 1.0), "periodic", True),
    "3-D open": ((3, 4, 5), (2, 1, 3), (2.5, 1.0, 1.0), "open", False),
}


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("case", CASES)
def test_result_against_cvxpy(name, case):
    shape, psf_shape, spacing, boundary, nonnegative = CASES[case]
    rng, psf = np.random.default_rng(0), lopsided_psf(psf_shape)
    z = convex.periodic_blur(blobs(shape) / 5 - 3, psf) + rng.normal(size=shape)
    precision = rng.uniform(0.3, 3, shape)
    level = 2e-3 if name == "l2" else 0.2
    if name in ("tv", "l2", "entropy") and psf.size > 1 and z.ndim > 1:  # else not unique
        precision.flat[[7, 20]], z.flat[[7, 20]] = 0, 40

    blur, scene, frame = convex.blur_matrix(psf, shape, boundary)
    w = cp.Variable(blur.shape[1], nonneg=nonnegative)
    smoothness = getattr(COSTS[name], "smoothness", 0)
    f, constraints = convex.cost(name, w, scene, spacing, boundary, smoothness)
    convex.solve(precision.ravel() @ cp.square(blur @ w - z.ravel()) / 2 + level * f, constraints)
    expected = w.value.reshape(scene)[frame]

    options = {"boundary": boundary, "nonnegative": nonnegative, "cost": name, "strength": 2.0}
    given = problem(z, psf, weight=level / 2, precision=precision, spacing=spacing, **options)
    final = last(pesc_fixed.run(given))
    assert final.converged
    assert final.image().dtype == np.float32
    assert final.image().min() >= 0 or not nonnegative
    assert np.linalg.norm(final.image() - expected) < 0.03 * np.linalg.norm(expected - z)

    solver = pesc_fixed.solver_for(given, COSTS[name], level)
    for _ in range(3000):
        solver.step()
        if solver.gap < 1e-4:
            break
    np.testing.assert_allclose(solver.scene[given.frame], expected, atol=0.02)


def test_optimality_residual_for_a_users_cost():
    psf, rng = lopsided_psf((3, 4)), np.random.default_rng(1)
    z = convex.periodic_blur(blobs((24, 25)), psf) + rng.normal(size=(24, 25))
    given = problem(z, psf, weight=0.1, cost=Huber(), boundary="periodic")
    w = last(pesc_fixed.run(given)).image().ravel()
    blur = convex.blur_matrix(psf, z.shape, "periodic")[0]
    steps = [convex.difference(z.shape, [axis], (1, 1), "periodic") for axis in (0, 1)]
    pull = 0.1 * sum(d.T @ np.clip(d @ w, -1, 1) for d in steps)
    residual = blur.T @ (blur @ w - z.ravel()) + pull
    assert np.linalg.norm(residual) < 0.05 * np.linalg.norm(pull)


def test_saturated_pixels_are_censored():
    psf = np.array([0.25, 0.5, 0.25])
    z = np.minimum(convex.periodic_blur(40 * np.exp(-(np.arange(-12, 13) ** 2) / 8), psf), 25)
    clipped, blur = z == 25, convex.blur_matrix(psf, z.shape, "periodic")[0]
    w = cp.Variable(z.size)
    f, _ = convex.cost("l2", w, z.shape, (1,), "periodic")
    misfit = cp.sum_squares((blur @ w - z)[~clipped]) / 2
    tail = 0.7 * cp.sum_squares(cp.pos(25 + 1.2 - (blur @ w)[clipped])) / 2
    convex.solve(misfit + tail + 0.1 * f, [])
    given = problem(z, psf, weight=0.1, precision=~clipped, cost=L2(), boundary="periodic")
    final = last(pesc_fixed.run(replace(given, saturated=clipped)))
    np.testing.assert_allclose(final.image(), w.value, atol=0.1)


def test_without_blur_the_result_is_a_projection_onto_the_epigraph():
    z = blobs((16, 16)) / 10 + np.random.default_rng(2).normal(size=(16, 16))
    w = last(pesc_fixed.run(problem(z, np.ones((1, 1)), weight=0.5, cost="tv"))).image()
    scale = np.sqrt(0.5 / Epigraph("tv").height(w))
    np.testing.assert_allclose(Epigraph("tv", scale=scale).project(z).w, w, atol=0.02)


@pytest.mark.parametrize("name", ["tv", "l2"])
@pytest.mark.parametrize("gain", [0.3, 5])
def test_chosen_level_is_near_the_best(name, gain):
    truth, psf = gain * blobs((64, 64)), np.full((5, 5), 1 / 25)
    z = convex.periodic_blur(truth, psf) + np.random.default_rng(3).normal(size=truth.shape)
    given = problem(z, psf, cost=name, boundary="periodic")
    level = pesc_fixed.choose_weight(name, [given])

    def error(factor):
        final = last(pesc_fixed.run(problem(z, psf, weight=level * factor, **vars(given.settings))))
        return 20 * np.log10(np.linalg.norm(final.image() - truth))

    assert error(1) < min(map(error, (0.25, 0.5, 2, 4))) + 0.3


@pytest.mark.parametrize("best", [1e-3, 0.8, 50])
def test_level_search_finds_a_minimum_on_either_side(best):
    assert best_level(lambda level: np.log(level / best) ** 2, 1.0) == pytest.approx(best)


def test_the_typical_crop_of_a_sparse_scene_holds_its_object():
    empty = problem(np.random.default_rng(4).normal(size=(120, 120)), np.ones((1, 1)))
    spot = empty.observed.copy()
    spot[90:94, 20:24] += 200
    crop = typical_crop([empty, replace(empty, observed=spot)], 32**2)
    assert crop.observed.shape == (32, 32)
    assert crop.observed.max() > 100
