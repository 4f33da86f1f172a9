import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.estimation.sampling import NOW, Measured, Population, PrioritySample, Stratum


def collection(draw):
    """Three kinds of file, as (size, result): alike, varied, and of two sorts that no header tells apart."""
    ratios = (
        lambda: draw.gauss(0.45, 0.02),
        lambda: draw.uniform(0.1, 0.7),
        lambda: draw.choice([0.2, 0.2, 0.6]),
    )
    sizes = [
        [draw.randint(100, 800) * scale for _ in range(count)]
        for scale, count in ((1, 900), (5, 200), (9, 60))
    ]
    return [
        [(size, round(size * ratio())) for size in kind] for kind, ratio in zip(sizes, ratios, strict=True)
    ]


def sampled(kinds, draw, has_known_size, at_least=0):
    def weight(file):
        return file[0] if has_known_size else 1

    orders = (sorted(kind, key=lambda file: draw.expovariate(weight(file))) for kind in kinds)
    strata = [Stratum(("", ""), sum(map(weight, order)), len(order), iter(order)) for order in orders]
    population = Population(strata, has_known_size)
    while chosen := population.next_strata(["p"], 4, at_least=at_least):
        for stratum in chosen:
            if file := next(stratum.units, None):
                stratum.measured.append(Measured(weight(file), {NOW: file[0], "p": file[1]}, {}))
            stratum.is_exhausted = file is None
        if sum(len(each.measured) for each in strata) >= max(60, at_least + 8):
            break
    return population


@pytest.mark.parametrize("has_known_size", [True, False])
def test_the_intervals_hold_the_truth_nine_times_in_ten_or_more(has_known_size):
    kinds, sizes, shares = collection(random.Random(0)), [], []
    now, truth = (sum(file[n] for kind in kinds for file in kind) for n in (0, 1))
    for seed in range(50):
        population = sampled(kinds, random.Random(seed), has_known_size)
        sizes.append(population.size("p"))
        shares.append(population.share_left("p"))
    assert sum(abs(each.value - truth) <= each.half_width for each in sizes) >= 45
    assert sum(abs(each.value - truth / now) <= each.half_width for each in shares) >= 45
    assert max(each.half_width for each in sizes) < 0.25 * truth


def test_a_sample_of_everything_is_exact():
    kinds = [kind[:4] for kind in collection(random.Random(0))]
    size = sampled(kinds, random.Random(0), True, at_least=99).size("p")
    assert (size.value, size.half_width) == (sum(file[1] for kind in kinds for file in kind), 0)


@settings(max_examples=20)
@given(st.integers(), st.integers(1, 1500))
def test_a_priority_sample_is_bounded_and_stands_for_the_whole_in_any_order(seed, count):
    weights = {str(n): 1 + n % 7 * 30 for n in range(count)}
    samples = PrioritySample(400, seed), PrioritySample(400, seed)
    for sample, keys in zip(samples, (weights, reversed(weights)), strict=True):
        for key in keys:
            sample.add(key, weights[key], key)
    items = dict(samples[0].items())
    assert items == dict(samples[1].items())
    assert len(items) == min(count, 400)
    assert sum(weights[key] * times for key, times in items.items()) == pytest.approx(sum(weights.values()))
    even = sum(weights[key] * times for key, times in items.items() if int(key) % 2 == 0)
    assert even == pytest.approx(sum(weights[key] for key in weights if int(key) % 2 == 0), rel=0.25)
