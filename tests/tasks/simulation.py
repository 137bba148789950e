"""Autocorrelated noise, models to fit to it, and FILM step by step."""

import numpy as np
from msgspec.structs import replace
from scipy.signal import lfilter

from bidsapp.denoise.numerics.regression import Design
from bidsapp.inputs.events.tables import Events
from bidsapp.tasks.design.conditions import event_columns, with_derivatives
from bidsapp.tasks.design.matrix import RunColumns
from bidsapp.tasks.fit.glm import BoundModel
from bidsapp.tasks.models.schema import Model

TR = 0.8


def events_of(*rows, **behaviour):
    """From rows of onset, duration and kind."""
    onsets, durations, kinds = zip(*rows, strict=True)
    times = np.array(onsets, float), np.array(durations, float), np.ones(len(rows))
    values = {name: np.array(column, float) for name, column in behaviour.items()}
    return Events(tuple(dict.fromkeys(kinds)), np.array(kinds, object), *times, values, (None,))


def ar1(coefficient, n_frames, n_series, seed=0):
    """Stationary, with a variance of 1."""
    white = np.random.default_rng(seed).standard_normal((n_frames + 100, n_series))
    return lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], white, axis=0)[100:]


def analysis_of(noise, n_frames=400, kind="blocks"):
    """``blocks`` of 12 s, or ``events`` of 1 s every 3 to 7 s, with derivatives and six drifting nuisance columns.

    ``bare`` is the blocks of a and b, and nothing else. Each tests a - b, and all its conditions together.
    """
    bare = kind == "bare"
    kind, kinds = ("blocks", "ab") if bare else (kind, "abcd")
    rng = np.random.default_rng(1)
    onsets = np.arange(10, n_frames * TR - 12, 19) if kind == "blocks" else rng.uniform(3, 7, n_frames).cumsum()
    names = np.resize(list(kinds), len(onsets)) if kind == "blocks" else rng.choice(list(kinds), len(onsets))
    events = events_of(
        *((onset, 12 if kind == "blocks" else 1, name) for onset, name in zip(onsets, names, strict=True))
    )
    model = Model(hrf="doublegamma", derivatives=not bare, noise=noise, contrasts={"ab": "a - b", "any": tuple(kinds)})
    conditions = [model.condition(name) for name in kinds]
    bound = [replace(condition, events=(condition.name,)) for condition in conditions]
    columns = with_derivatives(bound, event_columns(bound, events, [events], TR, n_frames, []))
    drifts = rng.standard_normal((n_frames, 0 if bare else 6)).cumsum(axis=0)
    nuisance = Design(tuple(f"drift{n}" for n in range(drifts.shape[1])), drifts)
    run = RunColumns(np.ones(n_frames, bool), 0, 0, nuisance, columns, Design.join([], n_frames))
    return BoundModel(model, bound, [run], ["run"])


def by_definition(x, y):
    """FILM on one series: its betas, their variances, and the whitened residuals."""
    n, size, m = len(y), 2 ** int(np.ceil(np.log2(len(y)))), int(np.sqrt(len(y)))
    y, lags = y - y.mean(), np.arange(m)
    r = y - x @ np.linalg.lstsq(x, y)[0]
    padded = np.r_[r, np.zeros(size - n)]
    a = np.array([padded @ np.roll(padded, k) / ((n - 1 - k) * r.var(ddof=1)) for k in lags])
    w = a * (1 + np.cos(np.pi * (lags + 1) / m)) / 2
    power = w[0] + 2 * np.cos(2 * np.pi * np.outer(np.arange(size), lags[1:]) / size) @ w[1:]
    gain = np.r_[0, 1 / np.sqrt(np.abs(power[1:]))]
    gain /= np.sqrt(np.mean(gain**2))
    whitened = np.fft.ifft(np.fft.fft(np.c_[x, y], size, axis=0) * gain[:, None], axis=0).real[:n]
    x, y = whitened[:, :-1], whitened[:, -1]
    q = np.linalg.pinv(x.T @ x)
    beta = q @ x.T @ y
    left = y - x @ beta
    return beta, left @ left / (n - x.shape[1]) * np.diag(q), left
