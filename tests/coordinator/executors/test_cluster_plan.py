import pytest

from em_coordinator.executors.cluster.plan import Capacity, assign
from em_coordinator.executors.cluster.speed import Speed

DIGESTS = [b"%d" % number for number in range(120)]


def capacity(rate=1.0, threads=1, held=(), latency_seconds=0.0, backlog=0.0):
    return Capacity(
        threads, rate, latency_seconds, backlog, {DIGESTS[n] for n in held}.__contains__
    )


def shares(*capacities, digests=DIGESTS):
    result = assign([1.0] * len(digests), digests, capacities)
    assert sorted(item for share in result for item in share) == list(range(len(digests)))
    return result


@pytest.mark.parametrize(
    ("other", "sizes"),
    [
        (capacity(), [60, 60]),
        (capacity(rate=2.0), [80, 40]),
        (capacity(threads=3), [30, 90]),
        (capacity(backlog=40), [80, 40]),
        (capacity(latency_seconds=500), [120, 0]),
    ],
)
def test_shares_end_together(other, sizes):
    assert list(map(len, shares(capacity(), other))) == sizes


def test_noise_in_speed_moves_no_block():
    first, second = list(range(60)), list(range(60, 120))
    assert shares(capacity(1.08, held=first), capacity(held=second)) == [first, second]


def test_a_newcomer_takes_only_its_share():
    first, second = range(60), range(60, 120)
    kept, also_kept, moved = shares(capacity(held=first), capacity(held=second), capacity())
    assert set(kept) <= set(first)
    assert set(also_kept) <= set(second)
    assert 36 <= len(moved) <= 40


def test_blocks_held_twice_leave_room_for_those_held_once():
    assert set(shares(capacity(held=range(120)), capacity(held=range(60)))[1]) <= set(range(60))


def test_the_components_of_a_block_stay_together():
    digests = DIGESTS[:4] * 3
    assert [
        len({digests[i] for i in share})
        for share in shares(capacity(), capacity(), digests=digests)
    ] == [2, 2]


def test_a_single_item_goes_to_the_faster_thread():
    assert shares(capacity(2.0, threads=16), capacity(), digests=[None]) == [[], [0]]


def test_speed_passes_over_a_hiccup_and_follows_a_change():
    speed, rates = Speed(), []
    for seconds in 9, 1, 1, 9, 1, 4, 4, 4:
        speed.record("work", 1, seconds, now=0)
        rates.append(speed.rate("work", now=0))
    assert rates[:6] == [None, 1, 1, 1, 1, 1]
    assert rates[-1] == 4


def test_a_slow_worker_is_tried_again_in_time():
    speed = Speed()
    speed.record_outrun("work", 1, 3, now=0)
    assert speed.rate("work", now=20) == 3
    assert speed.rate("work", now=40) is None
    speed.record("work", 1, 0.5, now=40)
    speed.record("work", 1, 0.5, now=41)
    assert speed.rate("work", now=41) == 0.5
