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
KEPT_WHOLE = 0.13
"""With `thin`, an epoch has all events in this top fraction of M, unless that makes it longer than LONGEST_EPOCH.
Thinning saves time, and a choice by M alone does not bias a density given M."""
THINNED_TO = 0.4
"""With `thin`, it has this fraction of the other events, drawn anew each time."""
LONGEST_EPOCH = 61_440
"""With `thin`, in events. More passes over a large control hardly improve the flow."""
FEWEST_BATCHES = 60
"""A small sample is cut into smaller batches than `batch_size`, so that an epoch still has this many steps."""
SMALLEST_BATCH = 32
"""In events. Batches are not made smaller than this to reach FEWEST_BATCHES."""
LARGEST_GRADIENT = 5.0
"""A gradient with a larger norm is scaled down to this."""
WARM_UP_START = 0.04
"""The first step's learning rate, as a fraction of `learning_rate`."""
WARM_UP_LENGTH = 0.15
"""The warm-up rises by the whole `learning_rate` over this fraction of the training."""
EVALUATION_BATCH = 2048
"""The most events that pass through the network at once when the loss is only measured."""
TIMED_BATCHES = 30
"""The most steps that are timed to estimate how long the training will take."""
ADAM: dict[str, Any] = {
    "beta1": 0.9,
    "beta2": 0.999,
    "eps": 1e-8,
    "weight_decay": 0.0,
    "amsgrad": False,
    "maximize": False,
}
"""The defaults of `torch.optim.Adam`."""


class SplineLayer(Transform):
    """Shifts and scales each feature, then bends it by a spline, all given M and the features before it.

    nflows' autoregressive layer hides the context from its first feature, so here M is an input before them all.
    The network has 3K + 1 outputs for each input, where K is `settings.knots`: a shift, a log scale, and the spline's
    K widths, K heights and K − 1 inner slopes. Each of these parameters is `offset + scale * output`.
    """

    def __init__(self, features: int, settings: FlowSettings) -> None:
        super().__init__()
        self.knots = settings.knots
        affine_scale = 1.0 if settings.affine else 0.0
        scale = [affine_scale] * 2 + [SPLINE_DAMPING] * (3 * self.knots - 1)
        # With these offsets, outputs of zero give the identity.
        offset = [0.0] * (2 + 2 * self.knots) + [UNIT_SLOPE] * (self.knots - 1)
        self.register_buffer("scale", torch.tensor(scale))
        self.register_buffer("offset", torch.tensor(offset))
        self.network = MADE(
            features=features + 1,
            hidden_features=max(settings.hidden, 32 + 8 * features),
            num_blocks=1,
            output_multiplier=len(scale),
            use_residual_blocks=False,
            activation=functional.silu,
        )
        self.linears = (self.network.initial_layer, self.network.blocks[0].linear, self.network.final_layer)

    def forward(self, inputs: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """z by (event, feature) and log |∂z/∂x| by event, from x by (event, feature) and M by (event, 1)."""
        outputs = self.network(torch.cat([context, inputs], dim=1))
        outputs = outputs.view(len(inputs), -1, len(self.scale))  # By (event, M and features, parameter).
        feature_outputs = outputs[:, 1:]  # M is not transformed.
        parameters = torch.addcmul(self.offset, feature_outputs, self.scale)
        parameter_counts = [1, 1, self.knots, self.knots, self.knots - 1]
        shift, log_scale, widths, heights, inner_slopes = parameters.split(parameter_counts, dim=2)

        rescaled = inputs * log_scale[..., 0].exp() + shift[..., 0]
        # The spline covers ±BOUND, and goes on with a slope of one outside.
        clamped = rescaled.clamp(-BOUND, BOUND)
        slopes = functional.pad(inner_slopes, (1, 1), value=UNIT_SLOPE)
        bent, log_slope = rational_quadratic_spline(
            clamped, widths, heights, slopes, left=-BOUND, right=BOUND, bottom=-BOUND, top=BOUND
        )
        z = bent + (rescaled - clamped)
        log_jacobian = (log_slope + log_scale[..., 0]).sum(dim=1)
        return z, log_jacobian

    def initialise(self, rng: np.random.Generator) -> None:
        """Start near the identity. Torch's own generator is global, and so shared between a worker's threads."""
        gains = (1.0, 1.0, 0.1)  # The small last one keeps the outputs near zero.
        for linear, gain in zip(self.linears, gains, strict=True):
            for parameter in (linear.weight, linear.bias):
                values = rng.uniform(-1, 1, parameter.shape) * gain / math.sqrt(linear.in_features)
                parameter.data.copy_(torch.from_numpy(values))

    def export(self) -> Layer:
        """The network as plain arrays, with its masks, `scale` and `offset` folded in, and no outputs for M."""
        weights = [_numpy(linear.weight * linear.mask) for linear in self.linears]
        biases = [_numpy(linear.bias) for linear in self.linears]
        feature_count = weights[0].shape[1] - 1
        scale = np.tile(_numpy(self.scale), feature_count)
        offset = np.tile(_numpy(self.offset), feature_count)
        feature_outputs = slice(len(self.scale), None)
        weights[-1] = weights[-1][feature_outputs] * scale[:, None]
        biases[-1] = biases[-1][feature_outputs] * scale + offset
        return Layer(weights=tuple(weights), biases=tuple(biases))


def _numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy().copy()


def _choose_device(settings: FlowSettings) -> str:
    if settings.device == "cpu":
        return "cpu"
    if torch.cuda.is_available():
        return "cuda"
    if settings.device == "cuda":
        raise InputError("flow.device is cuda, but torch finds no GPU. Set it to auto or cpu.")
    return "cpu"


class Trainer:
    """One flow in training: its layers, the state of the Adam optimiser, and the choice of events for each epoch."""

    def __init__(self, sample: FlowSample, settings: FlowSettings, rng: np.random.Generator) -> None:
        torch.set_num_threads(1)
        self.sample = sample
        self.settings = settings
        self.rng = rng
        self.device = _choose_device(settings)

        feature_count = sample.inputs.shape[1] - 1
        self.layers = [SplineLayer(feature_count, settings) for _ in range(settings.layers)]
        for layer in self.layers:
            layer.initialise(rng)
        self.flow = Flow(CompositeTransform(self.layers), StandardNormal([feature_count])).to(self.device)
        self.parameters: list[Tensor] = list(self.flow.parameters())

        # Adam's running averages.
        self.mean_gradients = [torch.zeros_like(parameter) for parameter in self.parameters]
        self.mean_squared_gradients = [torch.zeros_like(parameter) for parameter in self.parameters]
        self.step_counts = [torch.zeros((), device=self.device) for _ in self.parameters]

        # An epoch has every one of the kept rows, at high M, and a draw from the thinned ones.
        rows_by_m = np.argsort(sample.inputs[:, 0], kind="stable")
        first_kept = int(len(rows_by_m) * (1 - KEPT_WHOLE)) if settings.thin else 0
        self.thinned_rows = rows_by_m[:first_kept]
        self.kept_rows = rows_by_m[first_kept:]
        self.draws_per_epoch = int(len(self.thinned_rows) * THINNED_TO)
        self.events_per_epoch = len(self.kept_rows) + self.draws_per_epoch
        if settings.thin:
            self.events_per_epoch = min(self.events_per_epoch, LONGEST_EPOCH)
        fewest_batches = min(FEWEST_BATCHES, self.events_per_epoch // SMALLEST_BATCH)
        self.batches_per_epoch = max(self.events_per_epoch // settings.batch_size, fewest_batches, 1)

    def epoch(self) -> list[Array]:
        """Draw the batches of one epoch, each as rows of the sample."""
        drawn_rows = self.rng.choice(self.thinned_rows, self.draws_per_epoch, replace=False)
        shuffled_rows = self.rng.permutation(np.concatenate([self.kept_rows, drawn_rows]))
        return np.array_split(shuffled_rows[: self.events_per_epoch], self.batches_per_epoch)

    def loss(self, sample: FlowSample, rows: Array) -> Tensor:
        """Σ −w·log p. Negative weights enter with their sign, which keeps this an unbiased estimate."""
        inputs = torch.from_numpy(sample.inputs[rows]).to(self.device)
        weights = torch.from_numpy(sample.weights[rows]).to(self.device)
        m = inputs[:, :1]
        features = inputs[:, 1:]
        log_density: Tensor = self.flow.log_prob(features, context=m)
        return -(log_density * weights).sum()

    def step(self, rows: Array, rate: float) -> None:
        """One step of Adam on these rows, at this learning rate, with the gradient's norm clipped."""
        loss_per_event = self.loss(self.sample, rows) / len(rows)
        gradients = list(torch.autograd.grad(loss_per_event, self.parameters))
        norm = torch.linalg.vector_norm(torch.cat([gradient.ravel() for gradient in gradients]))
        gradient_divisor = (norm / LARGEST_GRADIENT).clamp(min=1)
        # Adam's class takes a second to import torch's compiler, and its function does not.
        with torch.no_grad():
            adam(
                params=self.parameters,
                grads=gradients,
                exp_avgs=self.mean_gradients,
                exp_avg_sqs=self.mean_squared_gradients,
                max_exp_avg_sqs=[],
                state_steps=self.step_counts,
                fused=True,
                grad_scale=gradient_divisor,
                lr=rate,
                **ADAM,
            )

    def rate(self, progress: float) -> float:
        """The learning rate when this fraction of the training is done."""
        if self.settings.schedule == "constant":
            return self.settings.learning_rate
        warm_up = WARM_UP_START + progress / WARM_UP_LENGTH
        cosine_decay = (1 + math.cos(math.pi * progress)) / 2
        return self.settings.learning_rate * min(warm_up, cosine_decay)

    @torch.no_grad()
    def mean_loss(self, sample: FlowSample, count: int) -> float:
        """The weighted mean of −log p(x|M) over the first `count` events, for x before its preprocessing."""
        rows = np.arange(min(count, len(sample.weights)))
        batches = np.array_split(rows, len(rows) // EVALUATION_BATCH + 1)
        summed_loss = sum(float(self.loss(sample, batch)) for batch in batches)
        weights = sample.weights[rows]
        summed_log_jacobian = weights @ sample.log_jacobian[rows]
        return float((summed_loss - summed_log_jacobian) / weights.sum())


def train_member(sample: FlowSample, held_out: FlowSample, settings: FlowSettings, seed: int, member: int) -> Member:
    """Train for a fixed number of epochs. The held-out events are only watched, and decide nothing."""
    trainer = Trainer(sample, settings, generator(seed, Stream.FLOW, member))
    watched_count = len(held_out.weights)
    training_loss = []
    held_out_loss = []
    for epoch in range(settings.epochs):
        for batch, rows in enumerate(trainer.epoch()):
            progress = (epoch + batch / trainer.batches_per_epoch) / settings.epochs
            trainer.step(rows, trainer.rate(progress))
        training_loss.append(trainer.mean_loss(sample, watched_count))
        held_out_loss.append(trainer.mean_loss(held_out, watched_count))
        if not math.isfinite(training_loss[-1]):
            raise InputError("The flow's training diverged. Lower flow.learning_rate.")
    return Member(
        layers=tuple(layer.export() for layer in trainer.layers),
        training_loss=tuple(training_loss),
        held_out_loss=tuple(held_out_loss),
    )


def seconds_to_train(sample: FlowSample, settings: FlowSettings) -> float:
    """One member's training time, scaled up from a few batches."""
    trainer = Trainer(sample, settings, np.random.default_rng(0))
    step_seconds = []
    for rows in trainer.epoch()[:TIMED_BATCHES]:
        start = time.perf_counter()
        trainer.step(rows, trainer.rate(0))
        step_seconds.append(time.perf_counter() - start)
    return float(np.median(step_seconds)) * trainer.batches_per_epoch * settings.epochs
