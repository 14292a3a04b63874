"""Synthetic summer days at one minute, in kW a home. The constants are plausible choices, not fits."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

MINUTES = 1440
PV_RATING_KW = 5.0
FIRST_DAY = "2025-06-01"
DAYS = 25

_HOUR = np.arange(MINUTES) / 60
# Name: uses a day, kW from and to, minutes from and to.
_APPLIANCES = {
    "kettle or microwave": (5.0, 1.0, 2.4, 2, 6),
    "oven or hob": (0.9, 1.5, 3.5, 15, 60),
    "washer or dishwasher": (0.8, 0.6, 2.0, 20, 70),
    "dryer": (0.3, 3.0, 5.0, 30, 60),
    "water heater": (1.2, 2.5, 4.5, 5, 20),
}


@dataclass(frozen=True)
class Weather:
    """What all homes share. Arrays are days × minutes."""

    sunshine: np.ndarray
    """Share of the panels' rating."""
    celsius: np.ndarray
    bustle: np.ndarray
    """By day: how much more or less than usual people are at home."""


def weather(days: int, seed: int) -> Weather:
    """Clear, broken-cloud and overcast days, with warm and cool spells."""
    rng = np.random.default_rng([seed, 0])
    clear_sky = np.maximum(np.cos((_HOUR - 13) / 14.6 * np.pi), 0) ** 1.5 * (np.abs(_HOUR - 13) < 7.3)
    kind = rng.choice(3, days, p=[0.35, 0.45, 0.2])
    covers = [np.zeros(days), rng.uniform(0.2, 0.7, days), rng.uniform(0.9, 1.0, days)]
    cover = np.choose(kind, covers)[:, None]
    clouds = 0.75 * wander(rng, (days, MINUTES), 12) + 0.66 * wander(rng, (days, MINUTES), 150)
    shade = 1 / (1 + np.exp(np.clip(8 * (clouds - 4.5 * (cover - 0.5)), -50, 50)))
    through_cloud = rng.uniform(0.2, 0.45, (days, 1))
    edge_gain = 1 + 0.15 * (kind == 1)[:, None]  # light off nearby clouds outshines a clear sky
    haze = rng.uniform(0.8, 0.88, (days, 1))
    sunshine = clear_sky * haze * (shade * through_cloud + (1 - shade) * edge_gain)
    warmth = 24 + 2.5 * wander(rng, (1, days), 3).T - 3 * cover
    celsius = warmth + (6 - 2 * cover) * np.cos((_HOUR - 16) / 12 * np.pi)
    return Weather(sunshine, celsius, rng.lognormal(0, 0.15, days))


def pv_kw(sky: Weather, homes: int, seed: int) -> np.ndarray:
    """Minutes × homes. Roofs differ in size and bearing, and clouds reach them a little apart."""
    rng = np.random.default_rng([seed, 1])
    columns = []
    for _ in range(homes):
        bearing = 1 + rng.uniform(-0.04, 0.04) * (_HOUR - 13)
        sunshine = np.roll(sky.sunshine, rng.integers(-2, 3), axis=1) * bearing * rng.uniform(0.88, 1.05)
        columns.append(PV_RATING_KW * np.clip(sunshine, 0, 1).ravel())
    return np.column_stack(columns)


def load_kw(sky: Weather, homes: int, seed: int) -> np.ndarray:
    """Minutes × homes: standby, fridge, lights, appliances, air conditioning and vehicle charging."""
    return np.column_stack([_home(sky, np.random.default_rng([seed, 2, home])) for home in range(homes)])


def _home(sky: Weather, rng: np.random.Generator) -> np.ndarray:
    days, size = len(sky.bustle), rng.lognormal(0, 0.25)
    minute = np.arange(days * MINUTES)
    awake = (
        0.06
        + _bump(7.5 + rng.normal(0, 0.7), 1.2)
        + 0.5 * _bump(13, 3)
        + 1.5 * _bump(19 + rng.normal(0, 0.7), 2.2)
    )
    noise = np.exp(0.4 * wander(rng, (1, len(minute)), 40)[0])
    kw = size * (0.15 + 0.25 * np.outer(sky.bustle, awake).ravel() * noise)  # standby and lights
    kw += 0.12 * ((minute / rng.uniform(35, 55)) % 1 < 0.4)  # the fridge

    def switch_on(starts: np.ndarray, power: np.ndarray, minutes: np.ndarray) -> None:
        for start, height, length in zip(starts.astype(int), power, minutes.astype(int), strict=True):
            kw[start : start + length] += height

    for uses, low_kw, high_kw, shortest, longest in _APPLIANCES.values():
        day = np.repeat(np.arange(days), rng.poisson(uses * size * sky.bustle))
        starts = day * MINUTES + rng.choice(MINUTES, len(day), p=awake / awake.sum())
        switch_on(starts, rng.uniform(low_kw, high_kw, len(day)), rng.uniform(shortest, longest, len(day)))
    if rng.random() < 0.7:  # an air conditioner, whose duty cycle follows the heat
        duty = np.clip((sky.celsius.ravel() - rng.uniform(22, 26)) / 14, 0, 0.9)
        kw += rng.uniform(1.5, 3.0) * ((minute / rng.uniform(18, 32) + rng.random()) % 1 < duty)
    if rng.random() < 0.3:  # an electric vehicle
        day = np.flatnonzero(rng.random(days) < 0.55)
        plugged_in = day * MINUTES + 60 * rng.normal(19.5, 1.8, len(day))
        switch_on(plugged_in, np.full(len(day), rng.choice([3.3, 6.6])), rng.uniform(50, 190, len(day)))
    return kw


def _bump(hour: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * (((_HOUR - hour + 12) % 24 - 12) / width) ** 2)


def wander(rng: np.random.Generator, shape: tuple[int, int], memory: float) -> np.ndarray:
    """Standard normal noise that stays correlated for about `memory` steps along each row."""
    keep = np.exp(-1 / memory)
    first = keep * rng.standard_normal((shape[0], 1))
    shocks = np.sqrt(1 - keep**2) * rng.standard_normal(shape)
    shocks[:, :1] += first
    return solve_banded((1, 0), np.tile([[1], [-keep]], shape[1]), shocks.T).T  # x[t] − keep·x[t−1] = shock
