import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln, logsumexp

from conrad_coffea.significance.interaction import Counts, interaction

CUT = np.array([[0.0, 0.0], [0.0, 1.0]])
TABLES = st.lists(st.integers(0, 300), min_size=6, max_size=6).map(
    lambda cells: np.reshape(cells, (2, 3)).astype(float)
)
SLOPE = np.outer([0, 1], [0.0, 0.3, 1.0])


def exact_z(data, control):
    """Bartlett's exact test of a 2×2×2 table, given all its two-way margins, as a mid-p value."""
    signs = np.array([[1, -1], [-1, 1]])
    shifts = np.arange(-2000, 2001)
    cells = np.stack([data + shifts[:, None, None] * signs, control - shifts[:, None, None] * signs], axis=1)
    possible = cells.min(axis=(1, 2, 3)) >= 0
    logs, shifts = -gammaln(cells[possible] + 1).sum(axis=(1, 2, 3)), shifts[possible]
    return stats.norm.isf(np.exp(logsumexp(logs, b=(shifts > 0) + 0.5 * (shifts == 0)) - logsumexp(logs)))


@pytest.mark.parametrize(
    ("in_a", "control_scale"), [(10, 1), (35, 1), (60, 1), (90, 1), (28, 10), (38, 10), (90, 0.3), (200, 0.3), (2, 3)]
)
def test_it_follows_the_exact_test_beyond_five_sigma(in_a, control_scale):
    data, control = (
        np.array([[40_000, 70], [6000, in_a]]),
        np.round(np.array([[40_000, 70], [6000, 10]]) * control_scale),
    )
    exact = exact_z(data, control)
    assert interaction(Counts(data, control, control), CUT) == pytest.approx(exact, abs=0.12)


@pytest.mark.parametrize(("control_scale", "heavy"), [(0.25, 0), (4, 0), (1, 8), (1, -1)])
def test_it_is_unit_normal_or_narrower_without_an_interaction(control_scale, heavy):
    """The score depends on the region, and the control differs from the data in both, but not in both together."""
    rng = np.random.default_rng(0)
    means = np.array([[30_000, 4000, 900, 200], [4000, 700, 170, 45.0]])
    other = control_scale * means * np.outer([1, 1.3], [1, 0.9, 1.2, 0.7])
    z = []
    for _ in range(1200):
        light, extra = rng.poisson(other), rng.poisson(0.1 * other)
        counts = Counts(rng.poisson(means), light + heavy * extra, light + heavy**2 * extra)
        z.append(interaction(counts, np.outer([0, 1], [0, 0.1, 0.4, 1])))
    assert np.mean(z) == pytest.approx(0, abs=0.12)
    assert (0.88 if heavy else 0.94) < np.std(z) < 1.06


def test_weights_that_differ_between_cells_fake_nothing():
    data = np.array([[40_000.0, 4000], [6000, 600]])
    assert interaction(Counts(data, data, data * np.array([[1, 3], [0.2, 5]])), CUT) == pytest.approx(0, abs=0.02)


def test_a_free_pattern_takes_up_what_looks_like_it():
    control = np.outer([8, 4, 2, 1], [9000.0, 1000])
    drift, tail = np.outer([0, 1, 2, 3], [0, 1.0]), np.outer([0, 0, 1, 1], [0, 1.0])
    drifting, bump = (Counts(control * np.exp(0.1 * shape), control, control) for shape in (drift, 3 * tail))
    assert interaction(drifting, tail) > 5
    assert interaction(drifting, tail, free=drift) == pytest.approx(0, abs=0.03)
    assert interaction(bump, tail, free=drift) > 3


@given(TABLES, TABLES)
def test_any_table_gives_a_number_that_ignores_the_scale_of_weights_and_pattern(data, control):
    z = interaction(Counts(data, control, control), SLOPE)
    assert np.isfinite(z)
    assert interaction(Counts(data, control * 1e-12, control * 1e-24), 7 * SLOPE + 2) == pytest.approx(z, abs=0.02)
    assert interaction(Counts(control, data, data), SLOPE) == pytest.approx(-z, abs=0.02)


def test_a_flat_pattern_tests_nothing():
    data = np.array([[100.0, 10], [10, 100]])
    assert interaction(Counts(data, data[::-1], data[::-1]), np.outer([0, 1], [2.0, 2.0])) == 0
