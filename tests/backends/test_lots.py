"""Shots are fitted to any limits, or refused, and never exceed what was asked for."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pennylane.exceptions import DeviceError

from pennylane_ht.backends.lots import Fees, ShotLimits, equal_lots

SHOTS = st.lists(st.integers(1, 30_000), min_size=1, max_size=40)


def fitted(shots, limits, exact=(), fees=None):
    """The jobs, and the shots that each circuit gets from them."""
    jobs = equal_lots(shots, [k in exact for k in range(len(shots))], limits, fees)
    got = np.zeros(len(shots), int)
    for job in jobs:
        np.add.at(got, job.circuits, np.multiply(job.repeats, job.shots))
    return jobs, got


def growth(shots, got):
    return np.sum(np.square(shots) / got) / sum(shots)


@given(SHOTS, st.integers(1, 300), st.integers(600, 5000))
def test_jobs_of_one_circuit_are_in_range_and_keep_the_total(shots, least, most):
    if sum(shots) < least * len(shots):
        with pytest.raises(DeviceError, match="Nothing was submitted"):
            fitted(shots, ShotLimits(least, most))
        return
    jobs, got = fitted(shots, ShotLimits(least, most))
    assert all(least <= job.shots <= most for job in jobs)
    assert got.all() and got.sum() == sum(shots)


@pytest.mark.slow
@given(SHOTS, st.integers(1, 10), st.integers(1, 120), st.integers(2000, 200_000))
def test_jobs_of_several_circuits_keep_every_limit(shots, least, size, most):
    shots = [least * count for count in shots]
    jobs, got = fitted(shots, ShotLimits(least, 20_000, size, 1, most))
    for job in jobs:
        assert least <= job.shots <= 20_000
        assert sum(job.repeats) <= size and job.shots * sum(job.repeats) <= most
    assert got.all() and 0.97 * sum(shots) - len(shots) <= got.sum() <= sum(shots)
    assert growth(shots, got) <= 1.1


@given(SHOTS)
def test_without_limits_one_job_adds_at_most_a_tenth_to_the_variance(shots):
    jobs, got = fitted(shots, ShotLimits(job_circuits=math.inf))
    assert len(jobs) == 1 and got.all() and got.sum() <= sum(shots)
    assert growth(shots, got) <= 1.1


def test_a_few_circuits_fill_one_job_with_the_exact_total():
    jobs, got = fitted([8332, 1667, 1], ShotLimits(1, 20_000, 100, 1, 200_000))
    assert (len(jobs), got.sum()) == (1, 10_000)


def test_samples_get_just_their_shots():
    shots = [4001, 700, 900, 50]
    assert list(fitted(shots, ShotLimits(100, 2000), {0, 1})[1]) == [4001, 700, 850, 100]
    assert list(fitted(shots, ShotLimits(1, 5000, 100), {0, 1})[1][:2]) == [4001, 700]
    for size in (1, 10):
        with pytest.raises(DeviceError, match="at least 100 shots"):
            fitted([50, 5000], ShotLimits(100, 2000, size), {0})


def test_a_least_total_is_kept():
    limits = ShotLimits(1, 20_000, 4, 500, 200_000)
    jobs, _ = fitted([5, 5, 5, 5, 9000], limits)
    assert all(job.shots * sum(job.repeats) >= 500 for job in jobs)
    with pytest.raises(DeviceError, match="do not fit"):
        fitted([100, 100], limits)


def test_limits_are_relaxed_only_for_a_batch_that_cannot_keep_them():
    free = ShotLimits(job_circuits=math.inf)
    limits = ShotLimits(64, job_circuits=math.inf, step=64, relaxed=free)
    assert fitted([1000, 300, 20], limits)[0][0].shots % 64 == 0
    assert list(fitted([100, 30, 20], limits)[1]) == [100, 30, 20]


def test_a_further_job_must_be_worth_its_fee():
    shots, limits = [10] * 9 + [50_000], ShotLimits(1, 100_000, 10)
    cheap, dear = (fitted(shots, limits, fees=Fees(fee, 0))[0] for fee in (30, 10**7))
    assert len(dear) == 1 < len(cheap)
