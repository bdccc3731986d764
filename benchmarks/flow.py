"""Time and memory of the solver alone on a 1024x436 pair: beside its peers, with gradients, and kernel by kernel."""

from functools import partial

import cv2
from common import TIMED_PAIR, as_ppm, in_turns, load_pairs, parse, peak_memory, row, run_program, timed
from limits import Work, stages
from torch import Tensor

from dmtorch import DeepFlow
from dmtorch.io import read_matches

# Arithmetic instructions for each pixel, counted from the CPU kernels' source. The other operators only move memory.
WORK: Work = {
    "linearize": lambda a, _: a[1][:, 0].numel() * (75 + (60 + 12 * a[3]) * a[0].shape[1] // 2),
    "relax": lambda a, _: a[1].numel() * a[5] * (115 + 25 * a[0].shape[1] // 6 + 14 * a[6]),
    "sharpen": lambda a, _: a[1][:, 0].numel() * (100 + 18 * a[1].shape[1]),
}


def solver_of(model: DeepFlow, image0: Tensor, image1: Tensor) -> partial[Tensor]:
    """The call that `model` makes of its solver on these images."""
    calls = []
    with model.solver.register_forward_pre_hook(lambda _, *given: calls.append(given), with_kwargs=True):
        model(image0, image1)
    return partial(model.solver, *calls[0][0], **calls[0][1])


def main() -> None:
    options = parse(__doc__, "deepflow2")
    images, stored = load_pairs(options)[TIMED_PAIR].images, options.data / "original" / f"{TIMED_PAIR}.txt"
    matches = read_matches(stored).to(options.device)
    cv2.setNumThreads(options.threads)
    grey = [image[0].float().mean(0).byte().cpu().numpy() for image in images]

    def both_ways(levels: int | None) -> None:
        DeepFlow(grad_levels=levels)(*((image / 255).requires_grad_() for image in images), matches).sum().backward()

    calls = {
        "ours": lambda: DeepFlow()(*images, matches),
        "OpenCV's DeepFlow": lambda: cv2.optflow.createOptFlow_DeepFlow().calc(*grey, None),
        "forward and backward": partial(both_ways, None),
        "with grad_levels=3": partial(both_ways, 3),
    }
    clocks = {name: partial(timed, call, options.device, 1) for name, call in calls.items()}
    with as_ppm(images) as files:
        if options.deepflow2:
            command = options.deepflow2, *files, files[0].with_name("f.flo"), "-match", stored
            clocks["deepflow2"] = lambda: run_program(*command)[0]
        times = in_turns(clocks, 3)

    # Guided matching needs less memory than the solver, so the peak is the solver's.
    setup = "matches = DeepMatching(search='guided')(image0, image1); image0, image1 = image0 / 255, image1 / 255\n"
    step = "DeepFlow(grad_levels={})(image0.requires_grad_(), image1.requires_grad_(), matches).sum().backward()"
    statements = {
        "ours": "DeepFlow()(image0, image1, matches)",
        "forward and backward": step.format(None),
        "with grad_levels=3": step.format(3),
    }
    row("solver", "seconds", "over ours", "peak GB")
    for name, spent in times.items():
        memory = peak_memory(options, (436, 1024), setup + statements[name]) if name in statements else "-"
        row(name, spent, spent / times["ours"], memory)

    for preset in ("default", "accurate", "fast", "realtime"):
        solve = solver_of(DeepFlow.from_preset(preset).to(options.device), *images)
        print(f"\nthe solver of {preset}: {timed(solve, options.device):.3f} s")
        stages(solve, options.device, WORK)


if __name__ == "__main__":
    main()
