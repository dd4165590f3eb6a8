"""The parts of the fit, each against its formula in float64 on uncompressed samples."""

import naive
import numpy as np
import pytest
import toy
from helpers import compiled

from psatool.kernels.fit import state
from psatool.kernels.fit.columns import fill_columns
from psatool.kernels.fit.eliminate import copy_triangle, eliminate, set_ridge, substitute
from psatool.kernels.fit.linearise import linearise
from psatool.kernels.fit.local import evaluate_locally, prepare_local
from psatool.kernels.fit.misfit import equations, evaluate
from psatool.kernels.fit.posterior import COVARIANCE, report
from psatool.kernels.fit.prior import add_springs, scatter_penalty
from psatool.kernels.fit.scan import SCAN, scan_seeds
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.pointer import by_pointer
from psatool.kernels.runtime.records import new

NOISE = 0.004
HITS = np.array([(20.5, 16.1, 5.2, 0.5), (27.2, 19.4, 11.7, 0.3), (16.0, 8.3, 7.7, 0.2)])
SEGMENTS = toy.segment_of(HITS)


def solution_of(hits, ranks, shift=0.0):
    made = new(state.SOLUTION)
    made["hits"], made["ranks"][0, : len(hits)] = len(hits), ranks
    made["shift"], made["parameters"][0, : len(hits)] = -shift, hits
    return made


def cells(hits):
    """Where the squares hold each row and column: the residual, the shift, and the hits'."""
    (down, i), (across, j) = (
        np.divmod(part, 4)
        for part in np.meshgrid(*[np.r_[0, 1, 4 : 4 + 4 * hits]] * 2, indexing="ij")
    )
    return down * (down + 1) // 2 + np.minimum(across, down), 4 * i + j


def triangle(squares, hits):
    return np.tril(squares[cells(hits)])


@compiled
def solve(works, ridges):
    work = works[0]
    for hit in range(len(ridges)):
        set_ridge(hit, simd.load(ridges, hit, 4), work)
    eliminate(0, len(ridges), work)
    work.pivots[0, 1] = 1 / work.factor[0, 5]
    substitute(len(ridges), work.factor[0, 4] / work.factor[0, 5], work)


def solved(hits, scale=1.0):
    """Random normal equations, and `work` after they were solved."""
    rng, n, work = np.random.default_rng(hits), 2 + 4 * hits, new(state.WORK)
    columns, ridges = rng.normal(0, scale, (n, 3 * n)), rng.uniform(0, 9, (hits, 4)).astype("f4")
    matrix, lower = columns @ columns.T, np.tril_indices(n)
    work["factor"][0] = 123  # what lies beyond the triangle has no part
    work["factor"][0][tuple(part[lower] for part in cells(hits))] = matrix[lower]
    solve(work, ridges)
    return matrix + np.diag(np.r_[0, 0, ridges.ravel()]), work


@pytest.mark.parametrize("hits", [1, 3, 4, 8, state.MAX_GROUPS])
def test_elimination_agrees_with_numpy(hits):
    matrix, work = solved(hits)
    expected = np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])
    np.testing.assert_allclose(work["move"][0, 1 : hits + 1].ravel(), expected[1:], atol=1e-5)


@compiled
def reported(model, events, solutions, works, covariance, out):
    best = solutions[0]
    return report(by_pointer(model), events[0], best, best, 1.0, works[0], covariance, out, 0)


def test_the_errors_are_the_inverse_matrix_and_a_spoilt_one_is_refused(basis):
    event, out = new(state.EVENT), np.zeros((3, 12), "f4")
    event["segments"][0, :3], event["lead"] = SEGMENTS, 100

    def shift_sigma(work, hits=HITS):
        solution, covariance = solution_of(hits, [0, 1, 2]), np.zeros(COVARIANCE, "f4")
        return reported(basis.packed, event, solution, work, covariance, out)

    matrix, work = solved(3, scale=30)  # so sharp that no boundary matters
    covariance = np.linalg.inv(matrix[1:, 1:]) * (1.05 + 2 * 0.9)
    sigmas = np.sqrt(np.diag(covariance))
    assert shift_sigma(work) == pytest.approx(sigmas[0], rel=1e-3)
    np.testing.assert_allclose(out[:, 4:7], sigmas[1:].reshape(3, 4)[:, :3], rtol=1e-3)
    correlations = (covariance / np.outer(sigmas, sigmas))[5, [6, 7]]
    np.testing.assert_allclose(out[1, 8:10], correlations, atol=1e-3)

    assert np.isnan(shift_sigma(work, HITS * [[1], [40], [1]]))
    work["pivots"][0, 3] *= -1
    assert np.isnan(shift_sigma(work))


@compiled
def prior(solution, work):
    add_springs(solution[0], 1.0, work[0])
    return scatter_penalty(solution[0])


def test_the_springs_pull_as_the_prior_does():
    def twin(hits):
        nearest = [np.linalg.norm(hits[:k, :3] - hits[k, :3], axis=1).min() for k in (1, 2)]
        distance = np.hypot(nearest, 1)
        return 2 * np.sum(distance / 10 + 2 * np.log1p(distance / 2))

    work, nudges = new(state.WORK), np.eye(12).reshape(12, 3, 4) * 1e-5
    assert prior(solution_of(HITS, [0, 1, 2]), work) == pytest.approx(twin(HITS))
    slopes = np.array([twin(HITS + part) - twin(HITS - part) for part in nudges]) / 2e-5
    np.testing.assert_allclose(triangle(work["factor"][0], 3)[2:, 0], -slopes / 2, atol=1e-5)


@compiled
def examine(model, events, start, other, pair, works, scans, local):
    model, event, best, work, scan = by_pointer(model), events[0], other[0], works[0], scans[0]
    fill_columns(model, event, start[0], work)
    linearise(model, event, start[0], work)
    best.chi2 = evaluate(model, event, best, work)
    equations(model, event, best.hits, work)
    copy_triangle(work.factor, work.normal, best.hits)
    scan_seeds(model, event, best, 1, True, work, scan)
    prepare_local(event, best, 1, scan.free, scan.free_count, work, local[0])
    return evaluate_locally(model, event, pair[0], local[0])


class Scene:
    """Three segments' hits in noise, and the kernels' view of them from near the truth."""

    def __init__(self, basis):
        self.basis, space = basis, basis.fit.space
        self.samples = self.signal(HITS, SEGMENTS, 0.25)
        self.samples += np.random.default_rng(0).normal(0, NOISE, self.samples.shape)
        event, self.work, self.scan = new(state.EVENT), new(state.WORK), new(SCAN)
        event["count"], event["weight"] = 3, NOISE**-2
        event["chi2_scale"] = event["axis_weights"] = 1
        event["segments"][0, :3] = SEGMENTS
        for k, segment in enumerate(SEGMENTS):
            signal = self.samples[space.channels[segment]]
            event["coordinates"][0, k] = np.tensordot(signal, space.axes[segment], 2)
        self.hits = HITS + np.array([0.05, -0.04, 0.03, 0.001])
        self.pair = np.array([(27.0, 19.0, 11.5, 0.25), (29.0, 20.0, 12.0, 0.05)])
        start, best = solution_of(HITS, [0, 1, 2], 0.2), solution_of(self.hits, [0, 1, 2], 0.05)
        solutions = start, best, solution_of(self.pair, [1, 1])
        local = examine(basis.packed, event, *solutions, self.work, self.scan, new(state.WORK))
        self.rise, self.local_rise = (best["chi2"] - start["chi2"])[0], local - best["chi2"][0]

        def left(p):
            return self.left(p[1:].reshape(-1, 4), SEGMENTS, p[0])

        at = np.r_[0.25, self.hits.ravel()]
        self.residual = left(at)
        self.jacobian = np.array([left(at - e) - left(at + e) for e in np.eye(13) * 1e-4]).T / 2e-4

    def signal(self, hits, segments, shift):
        return naive.signal_of_hits(self.basis.fit, 13, segments, hits, shift)

    def left(self, hits, segments, shift):
        return (self.samples - self.signal(hits, segments, shift)).ravel() / NOISE

    def unabsorbed(self, change, free):
        columns = self.jacobian[:, free]
        return change - columns @ np.linalg.lstsq(columns, change, rcond=None)[0]


@pytest.fixture(scope="module")
def scene(basis):
    return Scene(basis)


def test_chi2_and_the_normal_equations(scene):
    at_start = scene.left(HITS, SEGMENTS, 0.2)
    assert scene.rise == pytest.approx(
        scene.residual @ scene.residual - at_start @ at_start, abs=0.5
    )
    normal, expected = triangle(scene.work["normal"][0], 3)[1:], scene.jacobian.T @ scene.jacobian
    sizes = np.sqrt(np.diag(expected))
    signs = np.r_[-1, np.ones(12)]  # the kernels' shift is an advance
    scaled = np.outer(signs / sizes, signs / sizes) * normal[:, 1:]
    np.testing.assert_allclose(
        np.tril(scaled), np.tril(expected / np.outer(sizes, sizes)), atol=0.02
    )
    pulls = scene.jacobian.T @ scene.residual / sizes
    np.testing.assert_allclose(signs * normal[:, 0] / sizes, pulls, atol=0.1)


OTHERS = [0, 1, 2, 3, 9, 10, 11]  # the shift, and the positions of the hits that stay


def test_a_local_trial_lets_the_others_respond_linearly(scene):
    split = np.vstack([scene.hits[[0, 2]], scene.pair])
    u = scene.residual - scene.left(split, SEGMENTS[[0, 2, 1, 1]], 0.25)
    expected = u @ scene.unabsorbed(u, OTHERS) - 2 * u @ scene.residual
    assert scene.local_rise == pytest.approx(expected, rel=0.05, abs=0.5)


def test_the_scan_of_seeds_solves_for_the_share(scene):
    model, segment = scene.basis.packed, SEGMENTS[1]
    first, stop = model.seeds.nodes[segment]
    seeds = np.argwhere(scene.basis.fit.seeds.children[first:stop] >= 0)
    signal, shares = scene.signal([(*scene.hits[1, :3], 1)], [segment], 0.25), []
    for node, lane in seeds:
        there = scene.signal([(*model.seeds.positions[first + node, :, lane], 1)], [segment], 0.25)
        u = (there - signal).ravel() / NOISE
        shares.append(u @ scene.residual / (u @ scene.unabsorbed(u, [*OTHERS, 5, 6, 7])))
    found, expected = scene.scan["shares"][0][tuple(seeds.T)], np.clip(shares, 0, 0.15)
    assert (expected > 0.005).sum() > 10
    assert np.percentile(np.abs(found - expected) / (expected + 0.003), 80) < 0.15


@compiled
def in_turn(model, events, first, second, works):
    model, event, work = by_pointer(model), events[0], works[0]
    state.forget_columns(work, 0, state.MAX_HITS)
    for solution in (first[0], second[0]):
        fill_columns(model, event, solution, work)
        equations(model, event, solution.hits, work)


@pytest.mark.parametrize(("moved_mm", "follows"), [(0.03, True), (1.0, False)])
def test_a_hit_that_hardly_moves_follows_its_tangent(basis, moved_mm, follows):
    """Two hits share a segment, so that columns are projected both ways."""
    event, ranks = new(state.EVENT), [0, 1, 2, 1]
    event["count"], event["weight"], event["axis_weights"] = 3, NOISE**-2, 1
    event["segments"][0, :3] = SEGMENTS
    start = np.vstack([HITS, (24.0, 22.0, 14.0, 0.2)])
    end = start + np.array([moved_mm, -moved_mm, moved_mm, 0.05])
    followed, fresh = new(state.WORK), new(state.WORK)
    in_turn(basis.packed, event, solution_of(start, ranks), solution_of(end, ranks), followed)
    in_turn(basis.packed, event, solution_of(end, ranks), solution_of(end, ranks), fresh)
    np.testing.assert_allclose(followed["interpolated"][0, :4], start if follows else end, 1e-6)
    signals = (work["columns"][0, :4, state.CHARGE] for work in (followed, fresh))
    np.testing.assert_allclose(*signals, atol=NOISE / 10)

    def signal(p):
        return naive.signal_of_hits(basis.fit, 13, SEGMENTS[ranks], p.reshape(4, 4), 0.0).ravel()

    nudges = np.eye(16) * 1e-4
    jacobian = np.array([signal(end.ravel() + e) - signal(end.ravel() - e) for e in nudges]) / 2e-4
    expected = jacobian @ jacobian.T / NOISE**2
    sizes = np.outer(*[np.sqrt(np.diag(expected))] * 2)
    normal = triangle(followed["factor"][0], 4)[2:, 2:]
    np.testing.assert_allclose(np.tril(normal / sizes), np.tril(expected / sizes), atol=0.02)
