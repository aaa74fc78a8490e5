"""Estimates with errors, and the verdict on one beside its expected value."""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

# A right result fails one comparison in 16,000: four standard errors.
FALSE_ALARM = 2 * stats.norm.sf(4)
MET, MISSED, BLUNT, NO_TARGET = "met", "MISSED", "TOO BLUNT", "no target"


class Estimate(NamedTuple):
    value: float
    error: float = 0.0
    freedom: float = math.inf  # the degrees of freedom behind `error`


def mean_of(samples: np.ndarray) -> Estimate:
    """Of independent samples."""
    return Estimate(float(np.mean(samples)), float(stats.sem(samples)), len(samples) - 1)


def share_of(happened: np.ndarray) -> Estimate:
    """Of independent trials."""
    return mean_of(happened.astype(float))._replace(freedom=math.inf)


def _combined(value: float, *terms: tuple[float, float]) -> Estimate:
    """Independent errors, each with its degrees of freedom (Welch and Satterthwaite)."""
    error = math.hypot(*(part for part, _ in terms))
    spread = sum((part / error) ** 4 / freedom for part, freedom in terms) if error else 0
    return Estimate(value, error, 1 / spread if spread else math.inf)


def difference(first: Estimate, second: Estimate) -> Estimate:
    return _combined(first.value - second.value, first[1:], second[1:])


def quotient(first: Estimate, second: Estimate) -> Estimate:
    value = first.value / second.value
    return _combined(
        value,
        (first.error / second.value, first.freedom),
        (second.error * value / second.value, second.freedom),
    )


class Finding(NamedTuple):
    """One comparison.

    With "=", the two may differ by four standard errors, or by the share `within` if that is more.
    It is too blunt if an error of the share `resolves` could pass. With "<" or ">", the measured
    value must be on its side of the expected one by four standard errors.
    """

    quantity: str
    measured: Estimate
    expected: Estimate
    source: str
    relation: Literal["=", "<", ">", ""] = "="
    resolves: float = 0.1
    within: float = 0.0
    false_alarm: float = FALSE_ALARM

    @property
    def tolerance(self) -> float:
        _, error, freedom = difference(self.measured, self.expected)
        noise = float(stats.t.isf(self.false_alarm / 2, freedom)) * error
        return max(noise, self.within * abs(self.expected.value))

    @property
    def verdict(self) -> str:
        gap = float(self.measured.value - self.expected.value)
        if not self.relation:
            return NO_TARGET
        # Each test is written so that a NaN fails it.
        if self.relation == "=":
            if not abs(gap) <= self.tolerance:
                return MISSED
            return (
                BLUNT if self.tolerance > self.resolves * abs(float(self.expected.value)) else MET
            )
        margin = gap if self.relation == ">" else -gap
        return MET if margin > self.tolerance else BLUNT if margin > 0 else MISSED

    def __str__(self) -> str:
        def show(estimate: Estimate) -> str:
            return f"{estimate.value:.4g}" + f" ± {estimate.error:.2g}" * bool(estimate.error)

        side = {"<": "below ", ">": "above "}.get(self.relation, "")
        return (
            f"{self.verdict}: {self.quantity}: {show(self.measured)}; "
            f"expected {side}{show(self.expected)} ({self.source})"
        )


def misfit(quantity: str, counts: np.ndarray, expected: np.ndarray, source: str) -> Finding:
    """Pearson's test of a histogram of independent samples."""
    freedom = len(counts) - 1
    measured = Estimate(float(((counts - expected) ** 2 / expected).sum() / freedom))
    critical = Estimate(float(stats.chi2.isf(FALSE_ALARM, freedom) / freedom))
    return Finding(f"{quantity}, χ² per degree", measured, critical, source, "<")
