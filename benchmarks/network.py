"""A pretrained RAFT-small alone, with `polish` after it, and as the `init` of `accurate`."""

from functools import partial

import torch
from common import TIMED_PAIR, Pair, in_turns, load_pairs, load_raft, parse, relative_errors, row, timed

from dmtorch import DeepFlow


@torch.no_grad()
def main() -> None:
    options = parse(__doc__, "raft")
    if options.raft is None:
        raise SystemExit("pass --raft, the path of the weights of torchvision's raft_small")
    pairs, raft = load_pairs(options), load_raft(options)
    polish, accurate = DeepFlow.from_preset("polish"), DeepFlow.from_preset("accurate")
    guesses = {name: raft(*pair.images) for name, pair in pairs.items()}

    def after_raft(model: DeepFlow, pair: Pair) -> torch.Tensor:
        return model(*pair.images, init=guesses[pair.row["id"]])

    methods = {
        "RAFT-small": lambda pair: guesses[pair.row["id"]],
        "RAFT-small, then polish": partial(after_raft, polish),
        "accurate": lambda pair: accurate(*pair.images),
        "accurate, with RAFT-small as init": partial(after_raft, accurate),
    }
    row("EPE over the original's", "Sintel", "KITTI", "Middlebury")
    for name, method in methods.items():
        row(name, *relative_errors(pairs.values(), method))

    pair = pairs[TIMED_PAIR]
    calls = {"network": partial(raft, *pair.images), "polish": partial(after_raft, polish, pair)}
    network, ours = in_turns(
        {name: partial(timed, call, options.device, 1) for name, call in calls.items()}, 3
    ).values()
    print(f"RAFT-small takes {network:.2f} s, and polish {ours:.3f} s, which is {ours / network:.3f} of it")


if __name__ == "__main__":
    main()
