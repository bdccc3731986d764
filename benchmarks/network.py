"""A pretrained RAFT-small beside dmtorch: its flow as `init`, our matches as its start, and its encoder as ours."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from statistics import geometric_mean

import torch
import torch.nn.functional as F
from accuracy import accuracies
from common import TIMED_PAIR, Pair, in_turns, load_pairs, load_raft, parse, row, timed
from torch import Tensor, nn
from torchvision.models.optical_flow import RAFT, raft_small

from dmtorch import DeepFlow, DeepMatching
from dmtorch.evaluation import flow_errors
from dmtorch.training import initial_flow

UPDATES = 4, 12


def print_ratios(pairs: Sequence[Pair], flows_of: Callable[[Pair], dict[str, Tensor]]) -> None:
    """A row for each of the flows: by family, the geometric mean of its EPE over the original's."""
    ratios: dict[str, dict[str, list[float]]] = {}
    for pair in pairs:
        for name, flow in flows_of(pair).items():
            ratio = float(flow_errors(flow, pair.flow, pair.valid)["epe"]) / float(pair.row["epe_original"])
            ratios.setdefault(name, {}).setdefault(pair.row["family"], []).append(ratio)
    row("EPE over the original's", *next(iter(ratios.values())), "all")
    for name, families in ratios.items():
        means = list(map(geometric_mean, families.values()))
        row(name, *means, geometric_mean(means))


def as_init(options: argparse.Namespace) -> None:
    pairs, raft = load_pairs(options, "scoreboard.tsv"), load_raft(options)
    models = {name: DeepFlow.from_preset(name) for name in ("polish", "fast", "accurate")}

    def flows_of(pair: Pair) -> dict[str, Tensor]:
        init = raft(*pair.images)
        alone = {name: model(*pair.images) for name, model in models.items() if model.matcher is not None}
        started = {f"{name}, with init": model(*pair.images, init=init) for name, model in models.items()}
        return {"RAFT-small": init} | alone | started

    print_ratios(list(pairs.values()), flows_of)
    images = pairs[TIMED_PAIR].images
    calls = {"network": partial(raft, *images), "polish": partial(models["polish"], *images, init=raft(*images))}
    network, ours = in_turns(
        {name: partial(timed, call, options.device, 1) for name, call in calls.items()}, 3
    ).values()
    print(f"RAFT-small takes {network:.2f} s, and polish {ours:.3f} s, which is {ours / network:.3f} of it")


def started_flows(raft: RAFT, pair: Pair) -> dict[str, Tensor]:
    """RAFT's flows from zero and from `initial_flow`. torchvision has no `flow_init`, so this is its loop."""
    height, width = pair.flow.shape[2:]
    start = initial_flow(pair.images[0], DeepMatching()(*pair.images))
    images = torch.cat(pair.images).expand(-1, 3, -1, -1) / 127.5 - 1
    images = F.pad(images, (0, -width % 8, 0, -height % 8), mode="replicate")
    raft.corr_block.build_pyramid(*raft.feature_encoder(images).chunk(2))
    state, context = raft.context_encoder(images[:1]).tensor_split([raft.update_block.hidden_state_size], dim=1)
    y, x = (torch.arange(side, device=start.device) for side in start.shape[2:])
    cells, flows = torch.stack(torch.meshgrid(x, y, indexing="xy")), {}
    for name, flow in {"zero": 0 * start, "initial_flow": start}.items():
        hidden = state.tanh()
        for update in range(1, max(UPDATES) + 1):
            costs = raft.corr_block.index_pyramid(cells + flow)
            hidden, step = raft.update_block(hidden, context.relu(), costs, flow)
            flow = flow + step
            if update in UPDATES:
                full = 8 * F.interpolate(flow, scale_factor=8, mode="bilinear", align_corners=True)
                flows[f"{update} updates from {name}"] = full[..., :height, :width]
    return flows


class Encoder(nn.Module):
    """RAFT's features, at a stride of 8, for images in [0, 1]."""

    def __init__(self, raft: RAFT) -> None:
        super().__init__()
        self.encoder = raft.feature_encoder

    def forward(self, images: Tensor) -> Tensor:
        return self.encoder(2 * images.expand(-1, 3, -1, -1) - 1)


def as_descriptor(options: argparse.Namespace, raft: RAFT) -> None:
    pairs = list(load_pairs(options).values())
    matchers = {
        "built in": DeepMatching(refine=True),
        "built in, downscale=3": DeepMatching(downscale=3, refine=True),
        "RAFT-small's encoder": DeepMatching(descriptor=Encoder(raft), refine=True),
    }
    row("descriptor", "Sintel @10", "Sintel @3", "KITTI @10", "KITTI @3")
    for name, matcher in matchers.items():
        row(name, *accuracies(pairs, matcher))
    models = {f"fast, {name}": DeepFlow.from_preset("fast", matcher=matcher) for name, matcher in matchers.items()}
    print_ratios(pairs, lambda pair: {name: model(*pair.images) for name, model in models.items()})


@torch.no_grad()
def main() -> None:
    options = parse(__doc__, "raft", parts=("init", "start", "descriptor"))
    if options.raft is None:
        raise SystemExit("pass --raft, the path of the weights of torchvision's raft_small")
    raft = raft_small().eval().to(options.device)
    raft.load_state_dict(torch.load(options.raft))
    if "init" in options.only:
        as_init(options)
    if "start" in options.only:
        print_ratios(list(load_pairs(options, "scoreboard.tsv").values()), partial(started_flows, raft))
    if "descriptor" in options.only:
        as_descriptor(options, raft)


if __name__ == "__main__":
    main()
