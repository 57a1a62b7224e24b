import numpy as np
import pytest
from scipy import stats

from mestars_bench.report.digits import Digits
from mestars_bench.statistics import interval, percent


def student(values):
    return interval(values[None])


def test_pairing_narrows_the_interval_and_seeds_widen_it():
    rng = np.random.default_rng(0)
    base = rng.normal(size=(1, 200))
    better = base + 0.1 + 0.05 * rng.normal(size=base.shape)
    paired = interval(better, base)
    np.testing.assert_allclose(paired[1:], stats.ttest_rel(better[0], base[0]).confidence_interval())
    np.testing.assert_allclose(paired, student((better - base)[0]))
    assert paired.low > 0.08 > 0 > interval(better + np.array([[-0.3], [0], [0.3]]), base).low


@pytest.mark.slow
@pytest.mark.parametrize("opponent_seeds", [1, 3])
@pytest.mark.parametrize("channels", [5, 100])
@pytest.mark.parametrize(
    ("seed", "channel", "interaction"),
    [(30, 1, 0.1), (0.01, 1, 0.01), (1, 1, 1), (5, 1, 0.1), (0, 0, 1), (8, 0, 1)],
    ids=["seeds", "channels", "mixed", "worst mix", "interaction", "seeds and interaction"],
)
def test_intervals_over_three_seeds_cover_without_being_needlessly_wide(
    seed, channel, interaction, channels, opponent_seeds
):
    """The parameters are each source's part in the variance of a side's mean."""
    rng, trials = np.random.default_rng(0), 1500

    def side(seeds):
        scores = rng.normal(0, (channel * channels) ** 0.5, (trials, 1, channels))
        if seeds == 1:
            return scores
        scores = scores + rng.normal(0, (seed * seeds) ** 0.5, (trials, seeds, 1))
        return scores + rng.normal(0, (interaction * seeds * channels) ** 0.5, (trials, seeds, channels))

    mean, low, high = np.transpose(list(map(interval, side(3), side(opponent_seeds))))
    assert np.mean((low < 0) & (high > 0)) >= 0.92
    # Against an interval that knows the variance. Student's factor for three values is 2.2 times the normal one.
    widest = 1.45 if seed < channel else 2.2
    assert np.mean(high - mean) < widest * 1.96 * mean.std()


def test_too_few_or_equal_values():
    assert Digits(3).with_interval(student(np.array([]))) == "-"
    assert Digits(3).with_interval(student(np.array([2.0]))) == "2.000"
    assert interval(np.ones((3, 4))) == (1, 1, 1)


@pytest.mark.parametrize(
    ("share", "text"),
    [
        (1, "100%"),
        (299 / 300, "99.7%"),
        (0.99996, "99.996%"),
        (0.995, "99.5%"),
        (0.5, "50%"),
        (1 / 300, "0.3%"),
        (0, "0%"),
    ],
)
def test_only_all_and_none_print_as_100_and_0_percent(share, text):
    assert percent(share) == text


def test_a_benchmark_says_when_the_rate_floor_is_the_cause(mestars):
    report = mestars("benchmark --scenario small --set min_rate=20 --channels 2 --methods stay --jobs 1").out
    assert "In 2 the only cause is min_rate" in " ".join(report.split())
