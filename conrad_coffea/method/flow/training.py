"""Training one flow with nflows and torch."""

import math
import time
from typing import Any

import numpy as np
import torch
from nflows.distributions import StandardNormal
from nflows.flows import Flow
from nflows.transforms import CompositeTransform, Transform
from nflows.transforms.made import MADE
from nflows.transforms.splines import rational_quadratic_spline
from torch import Tensor
from torch.nn import functional
from torch.optim.adam import adam

from conrad_coffea.config.settings import FlowSettings
from conrad_coffea.core.arrays import Array
from conrad_coffea.core.errors import InputError
from conrad_coffea.method.flow.ensemble import Layer, Member
from conrad_coffea.method.flow.sample import FlowSample
from conrad_coffea.method.kernels import BOUND, UNIT_SLOPE
from conrad_coffea.method.randomness import Stream, generator

__all__ = ["SplineLayer", "Trainer", "seconds_to_train", "train_member"]

SPLINE_DAMPING = 0.3
"""Slows the spline against the shift and scale, which then carry the dependence on M and add no ripple to it."""
KEPT_WHOLE, THINNED_TO = 0.13, 0.4
"""With `thin`, an epoch has all events in this top part of M, and this share of the others, drawn anew."""
LONGEST_EPOCH = 61_440
"""With `thin`, in events. More passes over a large control hardly improve the flow."""
FEWEST_BATCHES = 60
LARGEST_GRADIENT = 5.0
ADAM: dict[str, Any] = {
    "beta1": 0.9,
    "beta2": 0.999,
    "eps": 1e-8,
    "weight_decay": 0.0,
    "amsgrad": False,
    "maximize": False,
}


class SplineLayer(Transform):
    """nflows' autoregressive layer hides the context from its first feature, so here M is an input before them all."""

    def __init__(self, features: int, settings: FlowSettings) -> None:
        super().__init__()
        self.knots = settings.knots
        scale = [1.0 if settings.affine else 0.0] * 2 + [SPLINE_DAMPING] * (3 * self.knots - 1)
        offset = [0.0] * (2 + 2 * self.knots) + [UNIT_SLOPE] * (self.knots - 1)
        self.register_buffer("scale", torch.tensor(scale))
        self.register_buffer("offset", torch.tensor(offset))
        self.network = MADE(
            features + 1,
            max(settings.hidden, 32 + 8 * features),
            num_blocks=1,
            output_multiplier=len(scale),
            use_residual_blocks=False,
            activation=functional.silu,
        )
        self.linears = (self.network.initial_layer, self.network.blocks[0].linear, self.network.final_layer)

    def forward(self, inputs: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self.network(torch.cat([context, inputs], dim=1)).view(len(inputs), -1, len(self.scale))
        parameters = torch.addcmul(self.offset, outputs[:, 1:], self.scale)
        shift, log_scale, widths, heights, slopes = parameters.split([1, 1, self.knots, self.knots, self.knots - 1], 2)
        moved = inputs * log_scale[..., 0].exp() + shift[..., 0]
        inside = moved.clamp(-BOUND, BOUND)
        slopes = functional.pad(slopes, (1, 1), value=UNIT_SLOPE)
        z, log_slope = rational_quadratic_spline(
            inside, widths, heights, slopes, left=-BOUND, right=BOUND, bottom=-BOUND, top=BOUND
        )
        return z + (moved - inside), (log_slope + log_scale[..., 0]).sum(dim=1)

    def initialise(self, rng: np.random.Generator) -> None:
        """Start near the identity. Torch's own generator is global, and so shared between a worker's threads."""
        for linear, size in zip(self.linears, (1.0, 1.0, 0.1), strict=True):
            for parameter in (linear.weight, linear.bias):
                values = rng.uniform(-1, 1, parameter.shape) * size / math.sqrt(linear.in_features)
                parameter.data.copy_(torch.from_numpy(values))

    def export(self) -> Layer:
        weights = [_numpy(linear.weight * linear.mask) for linear in self.linears]
        biases = [_numpy(linear.bias) for linear in self.linears]
        features, size = weights[0].shape[1] - 1, len(self.scale)
        scale, offset = (np.tile(_numpy(values), features) for values in (self.scale, self.offset))
        weights[-1], biases[-1] = weights[-1][size:] * scale[:, None], biases[-1][size:] * scale + offset
        return Layer(tuple(weights), tuple(biases))


def _numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy().copy()


class Trainer:
    def __init__(self, sample: FlowSample, settings: FlowSettings, rng: np.random.Generator) -> None:
        torch.set_num_threads(1)
        self.sample, self.settings, self.rng = sample, settings, rng
        if settings.device == "cuda" and not torch.cuda.is_available():
            raise InputError("flow.device is cuda, but torch finds no GPU. Set it to auto or cpu.")
        self.device = "cuda" if settings.device != "cpu" and torch.cuda.is_available() else "cpu"
        features = sample.inputs.shape[1] - 1
        self.layers = [SplineLayer(features, settings) for _ in range(settings.layers)]
        for layer in self.layers:
            layer.initialise(rng)
        self.flow = Flow(CompositeTransform(self.layers), StandardNormal([features])).to(self.device)
        self.parameters: list[Tensor] = list(self.flow.parameters())
        self.means, self.squares = ([torch.zeros_like(one) for one in self.parameters] for _ in range(2))
        self.steps = [torch.zeros((), device=self.device) for _ in self.parameters]
        by_m = np.argsort(sample.inputs[:, 0], kind="stable")
        self.crowded, self.whole = np.split(by_m, [int(len(by_m) * (1 - KEPT_WHOLE)) if settings.thin else 0])
        self.drawn = int(len(self.crowded) * THINNED_TO)
        self.events = min(len(self.whole) + self.drawn, LONGEST_EPOCH if settings.thin else len(by_m))
        self.batches = max(self.events // settings.batch_size, min(FEWEST_BATCHES, self.events // 32), 1)

    def epoch(self) -> list[Array]:
        rows = np.concatenate([self.whole, self.rng.choice(self.crowded, self.drawn, replace=False)])
        return np.array_split(self.rng.permutation(rows)[: self.events], self.batches)

    def loss(self, sample: FlowSample, rows: Array) -> Tensor:
        """Σ −w·log p. Negative weights enter with their sign, which keeps this an unbiased estimate."""
        inputs, weights = (torch.from_numpy(part[rows]).to(self.device) for part in (sample.inputs, sample.weights))
        total: Tensor = -(self.flow.log_prob(inputs[:, 1:], context=inputs[:, :1]) * weights).sum()
        return total

    def step(self, rows: Array, rate: float) -> None:
        """By Adam's function, since its class takes a second to import torch's compiler."""
        gradients = list(torch.autograd.grad(self.loss(self.sample, rows) / len(rows), self.parameters))
        size = torch.linalg.vector_norm(torch.cat([one.ravel() for one in gradients]))
        state = self.parameters, gradients, self.means, self.squares, list[Tensor](), self.steps
        with torch.no_grad():
            adam(*state, fused=True, grad_scale=(size / LARGEST_GRADIENT).clamp(min=1), lr=rate, **ADAM)

    def rate(self, progress: float) -> float:
        if self.settings.schedule == "constant":
            return self.settings.learning_rate
        return self.settings.learning_rate * min(0.04 + progress / 0.15, (1 + math.cos(math.pi * progress)) / 2)

    @torch.no_grad()
    def mean_loss(self, sample: FlowSample, count: int) -> float:
        rows = np.arange(min(count, len(sample.weights)))
        total = sum(float(self.loss(sample, part)) for part in np.array_split(rows, len(rows) // 2048 + 1))
        return float((total - sample.weights[rows] @ sample.log_jacobian[rows]) / sample.weights[rows].sum())


def train_member(sample: FlowSample, held_out: FlowSample, settings: FlowSettings, seed: int, member: int) -> Member:
    """Train for a fixed number of epochs. The held-out events are only watched, and decide nothing."""
    trainer = Trainer(sample, settings, generator(seed, Stream.FLOW, member))
    training_loss, held_out_loss = [], []
    for epoch in range(settings.epochs):
        for batch, rows in enumerate(trainer.epoch()):
            trainer.step(rows, trainer.rate((epoch + batch / trainer.batches) / settings.epochs))
        training_loss.append(trainer.mean_loss(sample, len(held_out.weights)))
        held_out_loss.append(trainer.mean_loss(held_out, len(held_out.weights)))
        if not math.isfinite(training_loss[-1]):
            raise InputError("The flow's training diverged. Lower flow.learning_rate.")
    return Member(tuple(layer.export() for layer in trainer.layers), tuple(training_loss), tuple(held_out_loss))


def seconds_to_train(sample: FlowSample, settings: FlowSettings) -> float:
    """One member's training time, scaled up from a few batches."""
    trainer = Trainer(sample, settings, np.random.default_rng(0))
    times = []
    for rows in trainer.epoch()[:30]:
        start = time.perf_counter()
        trainer.step(rows, trainer.rate(0))
        times.append(time.perf_counter() - start)
    return float(np.median(times)) * trainer.batches * settings.epochs
