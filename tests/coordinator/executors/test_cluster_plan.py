import pytest

from em_coordinator.executors.cluster.pace import Pace
from em_coordinator.executors.cluster.plan import Offer, assign

DIGESTS = [b"%d" % number for number in range(120)]


def offer(rate=1.0, threads=1, held=(), latency_seconds=0.0, backlog=0.0):
    return Offer(threads, rate, latency_seconds, backlog, {DIGESTS[n] for n in held}.__contains__)


def shares(*offers, digests=DIGESTS):
    result = assign([1.0] * len(digests), digests, offers)
    assert sorted(item for share in result for item in share) == list(range(len(digests)))
    return result


@pytest.mark.parametrize(
    ("other", "sizes"),
    [
        (offer(), [60, 60]),
        (offer(rate=2.0), [80, 40]),
        (offer(threads=3), [30, 90]),
        (offer(backlog=40), [80, 40]),
        (offer(latency_seconds=500), [120, 0]),
    ],
)
def test_shares_end_together(other, sizes):
    assert list(map(len, shares(offer(), other))) == sizes


def test_noise_in_speed_moves_no_block():
    first, second = list(range(60)), list(range(60, 120))
    assert shares(offer(1.08, held=first), offer(held=second)) == [first, second]


def test_a_newcomer_takes_only_its_share():
    first, second = range(60), range(60, 120)
    kept, also_kept, moved = shares(offer(held=first), offer(held=second), offer())
    assert set(kept) <= set(first)
    assert set(also_kept) <= set(second)
    assert 36 <= len(moved) <= 40


def test_blocks_held_twice_leave_room_for_those_held_once():
    assert set(shares(offer(held=range(120)), offer(held=range(60)))[1]) <= set(range(60))


def test_the_components_of_a_block_stay_together():
    digests = DIGESTS[:4] * 3
    assert [
        len({digests[i] for i in share}) for share in shares(offer(), offer(), digests=digests)
    ] == [2, 2]


def test_a_single_item_goes_to_the_faster_thread():
    assert shares(offer(2.0, threads=16), offer(), digests=[None]) == [[], [0]]


def test_pace_passes_over_a_hiccup_and_follows_a_change():
    pace, rates = Pace(), []
    for seconds in 9, 1, 1, 9, 1, 4, 4, 4:
        pace.record("work", 1, seconds, now=0)
        rates.append(pace.rate("work", now=0))
    assert rates[:6] == [None, 1, 1, 1, 1, 1]
    assert rates[-1] == 4


def test_a_slow_worker_is_tried_again_in_time():
    pace = Pace()
    pace.record_outrun("work", 1, 3, now=0)
    assert pace.rate("work", now=20) == 3
    assert pace.rate("work", now=40) is None
    pace.record("work", 1, 0.5, now=40)
    pace.record("work", 1, 0.5, now=41)
    assert pace.rate("work", now=41) == 0.5
