"""Small searches of tables in memory, with a resonance as their signal."""

import numpy as np
import pandas as pd

from tests import synthetic

CONFIG = {"features": ["mass", "tau"], "luminosity": 10}


def frame(points):
    return pd.DataFrame({"met": points.m, "mass": points.x[:, 0], "tau": points.x[:, 1]})


def background(seed, count=15_000):
    return frame(synthetic.events(np.random.default_rng(seed), count))


def resonance(seed, count, mass=250, tau=0.45):
    return frame(synthetic.signal(np.random.default_rng(seed), count, mass, tau))


def table(role, *frames, **metadata):
    return {"files": pd.concat(frames, ignore_index=True), "metadata": {"role": role} | metadata}
