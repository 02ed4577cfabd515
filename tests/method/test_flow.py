import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.plain import plain_latents
from conrad_coffea.config.settings import FlowSettings
from conrad_coffea.method.flow.ensemble import Flow, Layer, Member
from conrad_coffea.method.flow.marginals import Marginal, weighted_quantiles
from conrad_coffea.method.flow.sample import level_weights, prepare_flow
from conrad_coffea.method.flow.training import SplineLayer, Trainer, train_member
from conrad_coffea.method.kernels import _transform, compile_kernels, count_below
from conrad_coffea.method.points import Points


def draw(count, seed, weights=None):
    """Events whose true latents are known: the first feature scales with M, and the second follows the first."""
    rng = np.random.default_rng(seed)
    m, z = 700 + rng.exponential(150, count), rng.standard_normal((count, 2))
    x = np.column_stack([m * 0.1 * np.exp(0.3 * z[:, 0]), 0.6 * z[:, 0] + z[:, 1] * m / 850])
    keys = rng.integers(2**64, size=count, dtype=np.uint64)
    return Points(m, x.astype(np.float32), keys, np.ones(count) if weights is None else weights), z


def fit(points, **settings):
    preprocessing, training, held_out = prepare_flow(points, points[:2000])
    return Flow(preprocessing, (train_member(training, held_out, FlowSettings(**settings), seed=1, member=0),))


@pytest.fixture(scope="module")
def flow():
    return fit(draw(30_000, 0)[0], epochs=6)


def test_compiling_ahead_makes_the_code_that_a_flow_uses(flow):
    compile_kernels()
    ahead = _transform.signatures
    flow(draw(10, 1)[0])
    assert _transform.signatures == ahead and len(ahead) == 1


def test_a_step_is_that_of_torchs_adam_with_a_clipped_gradient():
    import torch

    points = draw(1000, 5)[0]
    _, sample, _ = prepare_flow(points, points)
    sample.weights[:100] *= 300  # Only the first batch has a gradient to clip.
    ours, theirs = (Trainer(sample, FlowSettings(), np.random.default_rng(0)) for _ in range(2))
    optimiser, sizes = torch.optim.Adam(theirs.parameters, 0.01), []
    for rows in np.arange(300).reshape(3, -1):
        ours.step(rows, 0.01)
        optimiser.zero_grad()
        (theirs.loss(sample, rows) / len(rows)).backward()
        sizes.append(torch.nn.utils.clip_grad_norm_(theirs.parameters, 5.0))
        optimiser.step()
    assert sizes[0] > 5 > sizes[-1]
    torch.testing.assert_close(ours.parameters, theirs.parameters, atol=1e-4, rtol=0)


def test_the_flow_finds_the_true_latents(flow):
    points, truth = draw(20_000, 1)
    z = flow(points).x
    assert np.sqrt(np.mean((z - truth) ** 2, axis=0)).max() < 0.08
    # The first feature is the one from which nflows' own layer hides the context.
    assert stats.spearmanr(points.m, points.x[:, 0]).statistic > 0.35
    assert abs(stats.spearmanr(points.m, z[:, 0]).statistic) < 0.03


def test_the_loss_is_that_of_the_features_themselves(flow):
    points, z = draw(30_000, 0)
    exact = -stats.norm.logpdf(z).sum(axis=1) + np.log(0.3 * points.x[:, 0]) + np.log(points.m / 850)
    assert flow.members[0].held_out_loss[-1] == pytest.approx(exact[:2000].mean(), abs=0.02)


@pytest.mark.parametrize(("layers", "knots", "affine"), [(1, 10, True), (4, 8, False), (2, 2, True)])
def test_the_kernels_agree_with_nflows(flow, layers, knots, affine):
    import torch

    settings, rng = FlowSettings(layers=layers, knots=knots, affine=affine), np.random.default_rng(2)
    modules = [SplineLayer(2, settings) for _ in range(layers)]
    points = draw(3000, 3)[0]
    points.x[:20] *= 30  # Beyond the splines' box.
    inputs = np.ascontiguousarray(flow.preprocessing(points).T)
    expected = torch.from_numpy(inputs[:, 1:])
    for module in modules:
        module.initialise(rng)
        module.linears[-1].weight.data *= 20
        expected = module(expected, torch.from_numpy(inputs[:, :1]))[0].detach()
    random = Flow(flow.preprocessing, (Member(tuple(module.export() for module in modules), (), ()),))
    assert np.abs(expected.numpy() - inputs[:, 1:]).mean() > 0.05
    np.testing.assert_allclose(random(points).x, expected, atol=2e-4, rtol=1e-4)
    np.testing.assert_allclose(plain_latents(random, settings, inputs), expected, atol=2e-4, rtol=1e-4)


@given(st.integers(0, 600), st.integers(0, 600))
def test_an_events_latents_do_not_depend_on_its_company(flow, start, length):
    points = draw(1200, 4)[0]
    np.testing.assert_array_equal(flow(points[start : start + length]).x, flow(points).x[start : start + length])


def test_extreme_inputs_give_finite_latents(flow):
    values = np.array([-3e38, -1, 0, 1e-30, 3e38], np.float32)
    points = Points(
        values.astype(float), np.column_stack([values, values[::-1]]), np.arange(5, dtype=np.uint64), np.ones(5)
    )
    assert np.isfinite(flow(points).x).all()


def test_a_layer_of_the_wrong_shape_never_reaches_compiled_code(flow):
    (layer,) = flow.members[0].layers
    cut = Layer(layer.weights, (layer.biases[0][:-1], *layer.biases[1:]))
    with pytest.raises(ValueError, match="do not fit"):
        cut.transform(np.zeros((3, 128), np.float32))


def test_whole_numbers_become_normal_and_free_of_m():
    rng = np.random.default_rng(5)
    points = draw(30_000, 5)[0]
    points = Points(
        points.m, rng.poisson((points.m / 600) ** 2)[:, None].astype(np.float32), points.keys, points.weights
    )
    z = fit(points, epochs=6)(points).x[:, 0]
    assert stats.kstest(z, "norm").statistic < 0.02
    assert abs(stats.spearmanr(points.m, z).statistic) < 0.03


def test_levelled_weights_keep_their_mean_and_ignore_a_common_factor():
    points = draw(50_000, 6)[0]
    raw = np.exp(-points.m / 100) * np.random.default_rng(6).choice([-0.4, 0.1, 1.3, 2.0], len(points))
    first, second = (level_weights(Points(points.m, points.x, points.keys, raw * factor)) for factor in (1, 1e-12))
    np.testing.assert_array_equal(first, second)
    for side in (points.m < 800, points.m > 1000):
        assert first[side].mean() == pytest.approx(0.75 / 0.95, rel=0.05)


@given(st.lists(st.integers(-5, 5), max_size=40), st.lists(st.integers(-6, 6), max_size=40))
def test_count_below_is_searchsorted(edges, values):
    edges, values = np.sort(np.array(edges, float)), np.array(values, float)
    np.testing.assert_array_equal(count_below(edges, values), np.searchsorted(edges, values))


def test_a_marginal_makes_a_skewed_feature_normal():
    values = np.random.default_rng(7).lognormal(4, 0.8, 100_000)
    assert stats.kstest(Marginal.to_normal(values, np.ones(len(values)))(values), "norm").statistic < 0.01


def test_negative_weights_cancel_in_quantiles():
    values, weights = np.array([1.0, 2, 2, 3, 4, 5]), np.array([1.0, -1, 1, 1, 1, 1])
    assert weighted_quantiles(values, weights, np.array([0.2, 0.4, 0.9])).tolist() == [1, 3, 5]
