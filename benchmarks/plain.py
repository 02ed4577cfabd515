"""The yardsticks: bare uproot, and our models and the paper's recipe in plain nflows and scikit-learn."""

import time
from pathlib import Path

import numpy as np
import torch
import uproot
from nflows.distributions import StandardNormal
from nflows.flows import Flow as PlainFlow
from nflows.transforms import CompositeTransform, MaskedPiecewiseRationalQuadraticAutoregressiveTransform
from sklearn.ensemble import HistGradientBoostingClassifier

from conrad_coffea.config.settings import FlowSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.inputs.fileset.loading import load_fileset
from conrad_coffea.method.flow.ensemble import Flow, Layer
from conrad_coffea.method.flow.training import SplineLayer

BATCH = 4096
"""Quicker for nflows than 1024 or 16384."""


def read_bare(datasets: Path, branches: dict[str, tuple[str, ...]]) -> float:
    """Seconds for one process to read each dataset's branches."""
    fileset, start = load_fileset(datasets), time.perf_counter()
    for dataset in fileset.datasets:
        for file in dataset.files:
            with uproot.open({file.path: file.tree}) as tree:
                for name in branches[dataset.name]:
                    tree[name].array()
    return time.perf_counter() - start


def as_nflows(layer: Layer, settings: FlowSettings) -> SplineLayer:
    """A saved layer as the nflows transform that it was trained as."""
    module = SplineLayer(layer.weights[0].shape[1] - 1, settings)
    size = len(module.scale)
    weights, biases = list(layer.weights), list(layer.biases)
    weights[-1], biases[-1] = np.pad(weights[-1], ((size, 0), (0, 0))), np.pad(biases[-1], (size, 0))
    for linear, weight, bias in zip(module.linears, weights, biases, strict=True):
        linear.weight.data, linear.bias.data = torch.tensor(weight), torch.tensor(bias)
    # The saved weights include both.
    module.scale.fill_(1)
    module.offset.zero_()
    return module


@torch.no_grad()
def plain_latents(flow: Flow, settings: FlowSettings, inputs: Array) -> Array:
    """The ensemble's mean latent, from inputs by (event, M and features)."""
    members = [CompositeTransform([as_nflows(layer, settings) for layer in member.layers]) for member in flow.members]
    batches = torch.from_numpy(inputs).split(BATCH)
    parts = [torch.stack([member(batch[:, 1:], batch[:, :1])[0] for member in members]).mean(0) for batch in batches]
    return torch.cat(parts).numpy()


def paper_recipe_seconds(control_events: int, tail_events: int, batches: int = 600) -> float:
    """Five flows of 50 epochs and fifty BDTs on one core, scaled up from some batches and three BDTs."""
    layers = [
        MaskedPiecewiseRationalQuadraticAutoregressiveTransform(3, 64, 1, num_bins=8, tails="linear", tail_bound=5.0)
        for _ in range(4)
    ]
    flow = PlainFlow(CompositeTransform(layers), StandardNormal([3]))
    optimiser = torch.optim.Adam(flow.parameters(), 1e-4)
    inputs = torch.randn(batches, 128, 4)
    start = time.perf_counter()
    for batch in inputs:
        optimiser.zero_grad()
        (-flow.log_prob(batch[:, 1:], context=batch[:, :1]).mean()).backward()
        optimiser.step()
    flows = (time.perf_counter() - start) / batches * control_events / 128 * 50 * 5
    points = np.random.default_rng(0).normal(size=(tail_events, 3))
    start = time.perf_counter()
    for seed in range(3):
        trees = HistGradientBoostingClassifier(
            max_iter=200, max_leaf_nodes=61, validation_fraction=0.25, random_state=seed
        )
        trees.fit(points, np.arange(tail_events) % 2)
    return flows + (time.perf_counter() - start) / 3 * 50
