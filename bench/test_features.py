"""Sparse features beside their product done by hand, and the memory that fingerprints take."""

import tracemalloc

import numpy as np
import pytest

import gpubsm
from bench import cases
from bench.conftest import gigabytes, needs_data, record, seconds, timed, times
from gpubsm import FacilityLocation

WARM_UP_ROWS = 3200  # Enough to start from floors, so that the same code is compiled.
N_BITS = 2048


def tf_idf(words):
    """Return the features of the 20,000 titles."""
    from sklearn.feature_extraction import text

    path = cases.DATA / "texts" / "stackoverflow_titles.txt"
    vectorizers = {
        "all": text.TfidfVectorizer(),
        "no stop words": text.TfidfVectorizer(stop_words="english"),
    }
    return vectorizers[words].fit_transform(path.read_text(encoding="utf-8").splitlines())


@needs_data
@pytest.mark.parametrize(
    ("words", "chosen", "algorithm"),
    [
        ("all", 200, "auto"),
        ("all", 2000, "auto"),
        ("all", 200, "greedy+"),
        ("no stop words", 20, "auto"),
        ("no stop words", 200, "auto"),
    ],
)
def test_sparse_features(words, chosen, algorithm):
    x = tf_idf(words)

    def from_features(rows):
        return gpubsm.solve(FacilityLocation.from_features(rows), chosen, algorithm=algorithm)

    def by_hand(rows):
        return gpubsm.solve(FacilityLocation(rows @ rows.T), chosen, algorithm=algorithm)

    from_features(x[:WARM_UP_ROWS])
    by_hand(x[:WARM_UP_ROWS])
    our_time, ours = timed(lambda: from_features(x))
    time_by_hand, theirs = timed(lambda: by_hand(x))
    assert ours.value <= theirs.upper_bound
    assert theirs.value <= ours.upper_bound
    record(
        "Sparse features of 20,000 titles",
        words=words,
        chosen=f"{chosen:,}",
        method="the default" if algorithm == "auto" else "Greedy⁺",
        value=f"{ours.value:,.0f}",
        certified=f"{ours.certified_ratio:.4f}",
        time=seconds(our_time),
        value_by_hand=f"{theirs.value:,.0f}",
        time_by_hand=seconds(time_by_hand),
        speedup=times(time_by_hand / our_time),
    )
    if words == "all" and algorithm == "auto":
        assert our_time <= time_by_hand


def fingerprints(size):
    """Return families of about 50 rows. A row has most of its family's 50 bits, and 10 others."""
    random = np.random.default_rng(0)
    families = random.integers(0, N_BITS, (size // 50, 50))
    inherited = families[random.integers(0, len(families), size)]
    kept = random.permuted(inherited, axis=1)[:, :40]
    bits = np.zeros((size, N_BITS), bool)
    np.put_along_axis(bits, np.hstack([kept, random.integers(0, N_BITS, (size, 10))]), True, axis=1)
    return bits


def peak_bytes(function):
    """Return the most that a call allocates at one time."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("size", "chosen"), [(20_000, 400)])
def test_fingerprints(size, chosen):
    bits = fingerprints(size)

    def build(rows=size):
        return FacilityLocation.from_features(bits[:rows], metric="tanimoto")

    gpubsm.solve(build(WARM_UP_ROWS), chosen)
    time, result = timed(lambda: gpubsm.solve(build(), chosen))
    building_peak = peak_bytes(build)
    assert building_peak < bits.nbytes / 4
    record(
        f"Tanimoto on fingerprints of {N_BITS:,} bits",
        items=f"{size:,}",
        chosen=f"{chosen:,}",
        certified=f"{result.certified_ratio:.4f}",
        time=seconds(time),
        peak_to_build=f"{building_peak / 1e6:.1f} MB",
        peak_to_solve=gigabytes(peak_bytes(lambda: gpubsm.solve(build(), chosen))),
        the_bits_as_float64=gigabytes(8 * bits.size),
    )
