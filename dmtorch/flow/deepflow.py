"""DeepFlow, from images to flow (section 4.3)."""

import os
from typing import Any, Literal

import torch
from torch import Tensor, nn

from dmtorch._checks import as_float, check_pair, check_values, choice, has_values, learnable, number, whole
from dmtorch._memory import split_batch
from dmtorch._presets import Preset
from dmtorch.flow.matching_term import weigh_matches
from dmtorch.flow.schedule import Size, level_sizes, resize, resize_flow, zoom
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import Matches, check_matches
from dmtorch.ops.convolve import convolve
from dmtorch.ops.filters import gaussian
from dmtorch.ops.linearize import linearize
from dmtorch.ops.registry import BACKENDS, no_autocast, resolve_backend
from dmtorch.ops.relax import relax
from dmtorch.ops.splat import splat


class DeepFlow(nn.Module):
    """Variational optical flow, guided by matches (Weinzaepfel et al., 2013)."""

    def __init__(
        self,
        *,
        matcher: nn.Module | Literal["default"] | None = "default",
        alpha: float | nn.Parameter = 1.0,
        beta: float | nn.Parameter = 20.0,
        gamma: float | nn.Parameter = 0.7,
        delta: float | nn.Parameter = 0.1,
        sigma: float = 0.6,
        beta_decay: float = 0.5,
        ratio: float = 0.95,
        min_size: int = 25,
        reweightings: int = 5,
        sweeps: int = 25,
        omega: float = 1.6,
        grad_levels: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.backend = choice("backend", backend, BACKENDS)
        if not (matcher is None or matcher == "default" or isinstance(matcher, nn.Module)):
            raise TypeError(f"matcher must be an nn.Module or None, got {matcher!r}")
        self.matcher = DeepMatching(backend=backend) if isinstance(matcher, str) else matcher
        self.alpha = learnable("alpha", alpha, 0)
        self.beta = learnable("beta", beta, 0)
        self.gamma = learnable("gamma", gamma, 0)
        self.delta = learnable("delta", delta, 0)
        self.sigma = number("sigma", sigma, 0, 32)
        self.beta_decay = number("beta_decay", beta_decay, 0)
        self.ratio = number("ratio", ratio, 0.1, 0.995)
        self.min_size = whole("min_size", min_size, 2)
        self.reweightings = whole("reweightings", reweightings, 1)
        self.sweeps = whole("sweeps", sweeps, 1)
        self.omega = number("omega", omega, 0, 2, strict=True)
        self.grad_levels = None if grad_levels is None else whole("grad_levels", grad_levels, 1)

    def forward(self, image0: Tensor, image1: Tensor, matches: Matches | None = None) -> Tensor:
        backend = resolve_backend(self.backend, image0.device)
        if matches is None and self.matcher is not None:
            with torch.no_grad(): matches = self.matcher(image0, image1)
        return self._solve(image0, image1, matches, backend, torch.float32)

    def _solve(self, image0: Tensor, image1: Tensor, matches: Matches | None, backend: str, dtype: torch.dtype) -> Tensor:
        channels = max(image0.shape[1], image1.shape[1])
        pair = 255 * torch.cat([as_float(image, dtype).expand(-1, channels, -1, -1) for image in (image0, image1)], dim=1)
        rows = pair.new_zeros(len(pair), 0, 5) if matches is None else weigh_matches(pair, matches, backend)
        sizes = level_sizes((pair.shape[2], pair.shape[3]), self.ratio, self.min_size)
        pyramid = [convolve(backend, pair, *2 * [gaussian(self.sigma, 3)])]
        for size in sizes[1:]:
            pyramid.append(resize(pyramid[-1], size))
        flow = pair.new_zeros(len(pair), 2, *sizes[-1])
        for level in reversed(range(len(sizes))):
            weights = torch.tensor([self.delta / 3, self.gamma / 3, self.beta * (level / (len(sizes) - 1)) ** self.beta_decay, self.alpha])
            flow = resize_flow(flow, sizes[level])
            terms = linearize(backend, pyramid.pop(), flow)
            prior = splat(backend, rows, *zoom(sizes[0], sizes[level]), *sizes[level])
            flow = relax(backend, terms, prior, flow, weights, self.reweightings, self.sweeps, self.omega, terms.requires_grad)[0]
        return flow
