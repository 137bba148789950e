"""Butterworth filters as second-order sections, in SciPy's layout and with its results.

They are computed here because importing ``scipy.signal`` takes over a second, longer than cleaning a whole CIFTI run.
"""

import functools
from typing import Literal

import numpy as np

#: Frames that one matrix product takes through the filter.
_STRIDE = 32


def butterworth_sections(order: int, low_hz: float, high_hz: float, tr_s: float, *, stop: bool = False) -> np.ndarray:
    """Sections x (b0, b1, b2, 1, a1, a2) that pass (or ``stop``) a band. An edge of 0 is open."""
    low, high = np.tan(np.pi * tr_s * np.array([low_hz, high_hz]))
    # The analogue low-pass has these poles and their conjugates, and with an odd order also -1.
    upper = np.exp(1j * np.pi * (0.5 + (np.arange(order // 2) + 0.5) / order))
    groups = [np.array([pole, pole.conjugate()]) for pole in upper] + [np.array([-1 + 0j])] * (order % 2)
    if low and high:
        centre = np.exp(2j * np.arctan(np.sqrt(low * high)))
        zeros, unit_gain_at = ([centre, centre.conjugate()], 1) if stop else ([1, -1], centre)
        halves = [group * (high - low) / 2 for group in groups]
        split = [half + [[1], [-1]] * np.sqrt(half**2 - low * high) for half in halves]
        groups = [pair for four in split for pair in four.reshape(-1, 2)]
    else:
        zeros, unit_gain_at = ([1, 1], -1) if low else ([-1, -1], 1)
        groups = [group * (low or high) for group in groups]
    sections = np.zeros((len(groups), 6))
    for section, poles in zip(sections, groups, strict=True):
        b, a = np.poly(zeros[: len(poles)]).real, np.poly((1 + poles) / (1 - poles)).real
        section[: len(b)] = b * abs(np.polyval(a, unit_gain_at) / np.polyval(b, unit_gain_at))
        section[3 : 3 + len(a)] = a
    return sections


def default_padding(sections: np.ndarray) -> int:
    """The frames that SciPy pads with: three times the filter's number of coefficients."""
    return 3 * (2 * len(sections) + 1 - int(min((sections[:, 2] == 0).sum(), (sections[:, 5] == 0).sum())))


def forward(x: np.ndarray, sections: np.ndarray, level: np.ndarray | float = 0) -> np.ndarray:
    """Frames x n, less ``level``, through the filter, which starts at rest."""
    outputs, states = _stride_matrices(np.asarray(sections, np.float64).tobytes())
    n_states = len(states)
    result, given = np.empty(x.shape), np.zeros((n_states + _STRIDE, x.shape[1]))
    for start in range(0, len(x), _STRIDE):
        part = x[start : start + _STRIDE]
        np.subtract(part, level, out=given[n_states : n_states + len(part)])
        np.matmul(outputs[: len(part)], given, out=result[start : start + _STRIDE])
        given[:n_states] = states @ given
    return result


def forward_and_back(x: np.ndarray, sections: np.ndarray, pad: Literal["odd", "constant"], frames: int) -> np.ndarray:
    """Both ways after padding by ``frames``, each pass starting as if its first value had always held."""
    gain = np.prod(sections[:, :3].sum(axis=1) / sections[:, 3:].sum(axis=1))
    # Constant padding before the start leaves the filter in the state in which it starts anyway.
    before = frames if pad == "odd" else 0
    y = reflect_odd(x, frames) if pad == "odd" else np.pad(x, ((0, frames), (0, 0)), mode="edge")
    for _ in range(2):
        level = gain * y[0]
        y = forward(y, sections, y[0])[::-1]
        y += level
    return y[before : before + len(x)]


def reflect_odd(x: np.ndarray, frames: int) -> np.ndarray:
    return np.pad(x, ((frames, frames), (0, 0)), mode="reflect", reflect_type="odd") if frames else x


@functools.lru_cache(maxsize=16)
def _stride_matrices(sections_bytes: bytes) -> tuple[np.ndarray, np.ndarray]:
    """What takes the states and a stride of inputs to the outputs, and to the next states: the recursion on each."""
    sections = np.frombuffer(sections_bytes).reshape(-1, 6)
    states, outputs = np.split(np.eye(2 * len(sections) + _STRIDE), [2 * len(sections)])
    for row in outputs:
        for (b0, b1, b2, _, a1, a2), state in zip(sections, states.reshape(len(sections), 2, -1), strict=True):
            y = b0 * row + state[0]
            state[0], state[1] = b1 * row - a1 * y + state[1], b2 * row - a2 * y
            row[:] = y
    return outputs, states
