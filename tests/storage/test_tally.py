import statistics

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stallwart.storage.results.tally import Span, Tally, cover, wilson_interval


@pytest.mark.parametrize(
    ("successes", "trials", "expected"),
    [(81, 263, (0.2553, 0.3662)), (0, 20, (0, 0.1611)), (1, 29, (0.0061, 0.1718)), (29, 29, (0.8830, 1))],
)
def test_wilson_intervals(successes, trials, expected):
    assert wilson_interval(successes, trials) == pytest.approx(expected, abs=5e-5)


@given(st.lists(st.integers(0, 10**13), min_size=2, max_size=30), st.integers(0, 30))
def test_statistics_are_exact_however_runs_are_split(steps, cut):
    def tally(part):
        return Tally.of(np.zeros(len(part), int), np.array(part, np.int64), np.ones(len(part), bool))

    whole = Tally.total([tally(steps[:cut]), tally(steps[cut:])])
    assert whole == tally(steps)
    assert whole.statistics(1)[3:] == pytest.approx(
        (statistics.mean(steps), statistics.stdev(steps)), rel=1e-15
    )


SPANS = st.builds(
    lambda first, size, kept: Span(first, first + size, kept, Tally()),
    st.integers(0, 9),
    st.integers(1, 6),
    st.booleans(),
)


@settings(max_examples=300)
@given(st.lists(SPANS, max_size=6), st.integers(1, 12), st.booleans())
def test_a_cover_is_seamless_sound_and_least(stored, stop, need_rows):
    rows = {run for span in stored if span.kept for run in range(span.first, span.stop)}
    spans = cover(stored, 0, stop, need_rows=need_rows)
    assert [span.first for span in spans] + [stop] == [0] + [span.stop for span in spans]
    for span in spans:
        assert span.tally is None or (span in stored and span.kept >= need_rows)
        assert not span.kept or rows >= set(range(span.first, span.stop))
    least = [0]
    for end in range(1, stop + 1):
        whole = [least[span.first] for span in stored if span.stop == end and not need_rows]
        least.append(min([least[-1] + (end - 1 not in rows), *whole]))
    assert sum(span.stop - span.first for span in spans if span.is_missing) == least[-1]
