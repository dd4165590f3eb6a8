"""A made-up pixel detector with pulses in closed form, so that any truth is exact.

Twelve 12 mm pixels on a 16 mm slab, and a core. It shares nothing with psatool's simulator.
"""

import h5py
import numpy as np

PITCH, DEPTH, COLUMNS, ROWS = 12.0, 16.0, 4, 3
CORE = COLUMNS * ROWS
PERIOD = 10.0
SIZE = np.array([COLUMNS * PITCH, ROWS * PITCH, DEPTH])
CENTRES = (np.array([(c, r) for r in range(ROWS) for c in range(COLUMNS)]) + 0.5) * PITCH


def segment_of(xyz):
    return (xyz[:, 0] // PITCH + COLUMNS * (xyz[:, 1] // PITCH)).astype(int)


def pulses(xyz, shift_ns=0.0, samples=60, period=PERIOD):
    """Unit-charge signals (hits, 13, samples) that start at about 100 ns + `shift_ns`."""
    t = np.arange(samples) * period - 100 - np.reshape(shift_ns, (-1, 1))
    depth = xyz[:, 2:] / DEPTH

    def drift(duration):
        x = np.clip(t / duration, 0, 1)
        return x**3 * (10 - 15 * x + 6 * x**2)

    holes, electrons = drift(110 + 170 * depth), drift(280 - 170 * depth)
    share = 0.3 + 0.4 * depth
    distance = np.linalg.norm(xyz[:, None, :2] - CENTRES, axis=2)
    bump = 4 * (holes * (1 - holes) * depth - 0.6 * electrons * (1 - electrons) * (1.3 - depth))
    bump += 2 * drift(140) * (1 - drift(140))
    signals = np.zeros((len(xyz), CORE + 1, samples))
    signals[:, :CORE] = 0.9 * np.exp(-distance / 6)[:, :, None] * bump[:, None]
    signals[np.arange(len(xyz)), segment_of(xyz)] = share * holes**2 + (1 - share) * electrons
    signals[:, CORE] = share * holes + (1 - share) * electrons**2
    return signals


def grid(step=2.0):
    axes = [np.arange(step / 2, size, step) for size in SIZE]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def anywhere(n, seed=0):
    return np.random.default_rng(seed).uniform(0, SIZE, (n, 3))


def on_grid(n, seed=0):
    return np.random.default_rng(seed).choice(grid(), n)


def events(xyz, shift_ns=0.0, energy=1000.0, noise=5.0, seed=1, **timing):
    clean = pulses(xyz, shift_ns, **timing) * np.reshape(energy, (-1, 1, 1))
    return (clean + np.random.default_rng(seed).normal(0, noise, clean.shape)).astype(np.float32)


def write(path, waveforms, attrs=None, storage=None, **datasets):
    with h5py.File(path, "w") as file:
        file.create_dataset("waveforms", data=waveforms, **(storage or {}))
        for name, value in ({"sample_period_ns": PERIOD} | (attrs or {})).items():
            if value is not None:
                file.attrs[name] = value
        for name, values in datasets.items():
            if isinstance(values, dict):
                for column, column_values in values.items():
                    file[f"{name}/{column}"] = column_values
            else:
                file[name] = values
    return path


def truth(xyz, shift_ns=0.0, energy=1000.0):
    n = len(xyz)
    return {
        "event": np.arange(n),
        "segment": segment_of(xyz),
        **{f"{axis}_mm": xyz[:, k] for k, axis in enumerate("xyz")},
        "energy": np.broadcast_to(energy, n).copy(),
        "shift_ns": np.broadcast_to(shift_ns, n).copy(),
    }
