"""One stage for all these tests, fitted to frames with event numbers. Treat all of it as read-only."""

import numpy as np
import pytest

from conrad_coffea import AnomalyStage
from tests.analyses import CONFIG, background


@pytest.fixture(scope="session")
def frame_config(quick):
    return quick | CONFIG | {"working_points": [0.15, 0.01]}


@pytest.fixture(scope="session")
def data_frame():
    return background(1, 8000).assign(event=np.arange(8000), jets=np.random.default_rng(0).poisson(2, 8000))


@pytest.fixture(scope="session")
def control_frame():
    return background(2, 16_000)


@pytest.fixture(scope="session")
def fitted(data_frame, control_frame, frame_config):
    return AnomalyStage.fit(data_frame, control_frame, config=frame_config, seed=3)
