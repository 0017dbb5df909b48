import numpy as np

from qsmc.tallies.histograms import SparseHistogram


def test_bins_widen_to_stay_bounded_whatever_the_cuts():
    rng = np.random.default_rng(1)
    points = np.column_stack([rng.integers(0, 3, 20_000), rng.integers(0, 10**6, 20_000)])
    weights = rng.random(20_000)

    whole = SparseHistogram(2, labels=1, limit=512)
    whole.add(points, weights)
    pieces = SparseHistogram(2, labels=1, limit=512)
    for rows in np.array_split(np.arange(20_000), 77):
        pieces = SparseHistogram(2, labels=1, limit=512, bins=pieces.bins())
        pieces.add(points[rows], weights[rows])

    bins = whole.bins()
    assert len(bins.points) < 512 and bins.width == 8192
    assert all(np.array_equal(one, other) for one, other in zip(bins, pieces.bins(), strict=True))
    for (label, low), weight in zip(bins.points, bins.weights, strict=True):
        inside = (points[:, 0] == label) & (points[:, 1] // bins.width == low // bins.width)
        assert np.isclose(weight, weights[inside].sum())
