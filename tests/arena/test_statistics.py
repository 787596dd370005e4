import numpy as np
import pytest

from jaxlocm.arena.ladder import Ladder
from jaxlocm.arena.statistics import bradley_terry, mean_interval, win_rate


@pytest.mark.parametrize("luck", [0.0, 0.5, 1.0])
@pytest.mark.parametrize(("rate", "deals"), [(0.5, 200), (0.9, 200), (0.97, 30)])
def test_the_interval_covers_the_truth_however_much_the_deal_decides(luck, rate, deals):
    generator = np.random.default_rng(0)
    won = generator.random((2000, deals, 2)) < rate
    won[..., 1] = np.where(generator.random((2000, deals)) < luck, won[..., 0], won[..., 1])
    intervals = np.array([win_rate(each.ravel()).ci95 for each in won])
    assert (
        0.935
        < ((intervals[:, 0] <= rate) & (rate <= intervals[:, 1])).mean()
        <= (0.975 if deals > 100 else 1)
    )


def test_pairing_changes_the_interval():
    split, swept = (
        np.ptp(win_rate(np.tile(pattern, 250).astype(bool)).ci95)
        for pattern in ([1, 0, 0, 1], [1, 1, 0, 0])
    )
    assert split < 0.01
    assert swept == pytest.approx(2 * 1.96 * 0.5 / np.sqrt(500), rel=0.01)


def test_ratings_recover_known_strengths():
    true = np.array([200.0, 0.0, -50.0, -150.0])
    chances = 1 / (1 + 10 ** ((true - true[:, None]) / 400))
    above = np.triu(np.ones((4, 4)), 1)[..., None]
    wins = np.random.default_rng(0).binomial(2, chances[..., None], (4, 4, 2000))
    ratings = bradley_terry(wins * above + ((2 - wins) * above).swapaxes(0, 1))
    assert ratings.ratings == pytest.approx(true, abs=12)
    assert ((ratings.ci95[:, 0] < ratings.ratings) & (ratings.ratings < ratings.ci95[:, 1])).all()
    assert np.ptp(ratings.ci95, axis=1) == pytest.approx(11, abs=4)


def test_an_unbeaten_player_has_a_finite_rating():
    ratings = bradley_terry(np.array([[0, 2], [0, 0]])[..., None] * np.ones(50))
    assert 400 < ratings.ratings[0] < 500


@pytest.mark.parametrize("deals", [1, 2, 50])
def test_no_interval_is_certain_of_a_clean_sweep(deals):
    """A player that wins this share of its deals would sweep them one time in five."""
    plausible = 0.2 ** (1 / deals)
    for sweep, rate in ((True, plausible), (False, 1 - plausible)):
        for low, high in (
            win_rate(np.full(2 * deals, sweep)).ci95,
            mean_interval(np.full(deals, float(sweep))),
        ):
            assert 0 <= low <= min(rate, sweep) < max(rate, sweep) <= high <= 1
            assert high - low > 0.5 / deals
    ratings = bradley_terry(np.array([[0, 2], [0, 0]])[..., None] * np.ones(deals))
    low, high = ratings.ci95[0]
    assert low < ratings.ratings[0] < high - 100


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_the_intervals_of_a_wide_field_with_the_expected_scores_hold_the_truth(version):
    true = np.array([rung.elo for rung in Ladder.of(version).rungs])
    true -= true.mean()
    expected = np.round(100 / (1 + 10 ** ((true - true[:, None]) / 400)))
    above = np.triu(np.ones((7, 7)), 1)[..., None]
    won = np.random.default_rng(0).permuted(np.arange(100) < expected[..., None], axis=-1)
    wins = won.reshape(7, 7, 50, 2).sum(axis=-1)
    ratings = bradley_terry(wins * above + ((2 - wins) * above).swapaxes(0, 1))
    assert ((ratings.ci95[:, 0] < true) & (true < ratings.ci95[:, 1])).all()
    assert ratings.ratings == pytest.approx(true, abs=25)
