"""Fits the network of `dmtorch.flow.confidence` on generated scenes, and writes dmtorch/flow/reliability.json."""

import argparse
import json
from pathlib import Path

import torch
import torch.nn.functional as F
from confidence_examples import Example, decoy, example
from torch import Tensor, nn
from tqdm import trange

from dmtorch._internal.checks import as_float
from dmtorch.flow.reliability import SCALES, THRESHOLD, gather_evidence
from dmtorch.ops.confidence.confidence_layer.definition import FEATURES, features
from dmtorch.ops.confidence.pool_evidence.definition import STRIDE

NETWORK = Path(__file__).parents[1] / "dmtorch" / "flow" / "reliability.json"
UNITS = 16
PIXELS = 1000  # Taken from each pair. Neighbours are so alike that only more pairs would teach more.
WEIGHT_DECAY = 3e-4
RIGHT = 3.0  # Pixels by which a right flow may be off.
HALF_GRADE, STEEPNESS = 0.5, 1.3  # A pixel's grade is one half at this error, and its odds fall with this power.
UNRELATED = 0.2  # The weight of frames that have nothing in common. They are easy, and would use up the few units.
DECOYS = 20  # Every twentieth pair is followed by a decoy.
HELD_OUT = 10  # Every tenth pair is kept for the report.


def load_example(index: int, cache: Path | None) -> Example:
    if cache is None:
        return example(index)
    if not (path := cache / f"{index}.pt").exists():
        cache.mkdir(parents=True, exist_ok=True)
        torch.save(tuple(field.clone() for field in example(index)), path)
    return Example(*torch.load(path))


def sample_pixels(pair: Example) -> tuple[Tensor, Tensor]:
    """The features (PIXELS, SCALES · FEATURES) at random pixels, and the flow's errors (PIXELS,) there."""
    y, x = (torch.randint(side, (PIXELS,)) for side in pair.error.shape[2:])
    columns, images = [], map(as_float, pair[:2])
    for scale, evidence in enumerate(gather_evidence("numba", *images, *pair[2:4])):
        last = torch.tensor(evidence.shape[:1:-1]) - 1
        grid = 2 * torch.stack([x, y], dim=1) / STRIDE**scale / last - 1
        columns.append(F.grid_sample(features(evidence), grid[None, None], align_corners=True)[0, :, 0].T)
    return torch.cat(columns, dim=1), pair.error[0, 0, y, x]


def fit(inputs: Tensor, errors: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The weights (UNITS - 1, SCALES · FEATURES) and the readout (UNITS - 1,) that best predict each pixel's grade.

    A flow that is 2 pixels off is right by luck, so a grade teaches more about the surest pixels than right or wrong.
    """
    grades, shares = 1 / (1 + (errors / HALF_GRADE) ** STEEPNESS), torch.where(errors.isinf(), UNRELATED, 1)
    # Standardised features train faster. The first, which is always 1, stays and serves as the bias.
    mean, deviation = inputs.mean(0), inputs.std(0) + 1e-3
    mean[0], deviation[0] = 0, 1
    inputs = (inputs - mean) / deviation
    hidden, output = nn.Linear(inputs.shape[1], UNITS - 1, bias=False), nn.Linear(UNITS - 1, 1, bias=False)
    optimizer = torch.optim.Adam([hidden.weight, output.weight], 0.02, weight_decay=WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = torch.randint(len(inputs), (1024,))
        optimizer.zero_grad()
        logits = output(hidden(inputs[batch]).relu())[:, 0]
        F.binary_cross_entropy_with_logits(logits, grades[batch], shares[batch]).backward()
        optimizer.step()
        schedule.step()
    weights = hidden.weight.detach() / deviation
    weights[:, 0] -= weights @ mean
    return weights, output.weight.detach()[0]


def calibrated(weights: Tensor, readout: Tensor, inputs: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The network, scaled and with a constant unit added, such that it gives the chance of being `right`."""
    logits, line = (inputs @ weights.T).relu() @ readout, torch.tensor([1.0, 0.0], requires_grad=True)
    optimizer = torch.optim.LBFGS([line], line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        (value := F.binary_cross_entropy_with_logits(line[0] * logits + line[1], right)).backward()
        return value

    optimizer.step(loss)
    slope, offset = line.detach().split(1)
    return torch.cat([weights, torch.eye(1, weights.shape[1])]), torch.cat([slope * readout, offset])


def write_network(weights: Tensor, readout: Tensor, path: Path) -> None:
    def line(values: Tensor) -> str:
        return json.dumps([round(value, 4) + 0.0 for value in values.tolist()])

    scales = (",\n    ".join(map(line, scale)) for scale in weights.view(-1, SCALES, FEATURES).unbind(1))
    blocks = ",\n".join(f"   [{scale}]" for scale in scales)
    path.write_text(f'{{"readout": {line(readout)},\n "weights": [\n{blocks}]}}\n')


def report(chance: Tensor, right: Tensor) -> None:
    """Print how often the flow is right at each level of confidence."""
    print("| Confidence | Share of pixels | Mean confidence | Share that is right |")
    for low, high in (0, 0.1), (0.1, 0.3), (0.3, 0.5), (0.5, 0.7), (0.7, THRESHOLD), (THRESHOLD, 0.97), (0.97, 1):
        chosen = (chance > low) & (chance <= high)
        figures = chosen.float().mean(), chance[chosen].mean(), right[chosen].mean()
        print(f"| {low} to {high} | " + " | ".join(f"{figure:.3f}" for figure in figures) + " |")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=900)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the pairs and their flows")
    parser.add_argument("--output", type=Path, default=NETWORK)
    options = parser.parse_args(arguments)

    torch.manual_seed(0)
    samples = []
    for index in trange(options.pairs, disable=None):
        pair = load_example(index, options.cache)
        samples += map(sample_pixels, [pair] if index % DECOYS else [pair, decoy(pair, index)])
    inputs, errors = map(torch.stack, zip(*samples, strict=True))
    held_out = torch.arange(len(samples)) % HELD_OUT == 0
    known, right = inputs[~held_out].flatten(0, 1), (errors <= RIGHT).float()
    weights, readout = fit(known, errors[~held_out].flatten(), options.steps)
    weights, readout = calibrated(weights, readout, known, right[~held_out].flatten())
    write_network(weights, readout, options.output)
    print(f"On the {held_out.sum()} pairs that were held out:")
    report(((inputs[held_out] @ weights.T).relu() @ readout).sigmoid(), right[held_out])


if __name__ == "__main__":
    main()
