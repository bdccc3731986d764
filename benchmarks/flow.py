"""Time and memory of the solver alone on a 1024x436 pair: beside deepflow2 and OpenCV, and with gradients."""

import cv2
import torch
from common import TIMED_PAIR, as_ppm, load_pairs, parse, peak_memory, row, run_program, timed

from dmtorch import DeepFlow
from dmtorch.io import read_matches


def main() -> None:
    options = parse(__doc__, "deepflow2")
    images, stored = load_pairs(options)[TIMED_PAIR].images, options.data / "original" / f"{TIMED_PAIR}.txt"
    model, matches = DeepFlow(matcher=None), read_matches(stored).to(options.device)

    row("solver", "seconds", "over ours", "peak GB")
    ours = timed(lambda: model(*images, matches), options.device)
    # Guided matching needs less memory than the solver, so the peak is the solver's.
    setup = "matches = DeepMatching(search='guided')(image0, image1); image0, image1 = image0 / 255, image1 / 255\n"
    row("ours", ours, 1.0, peak_memory(options, (436, 1024), setup + "DeepFlow()(image0, image1, matches)"))
    if options.deepflow2:
        with as_ppm(images) as files:
            original, _ = run_program(
                options.deepflow2, *files, files[0].with_name("f.flo"), "-match", stored, repeats=2
            )
        row("deepflow2", original, original / ours, "-")
    cv2.setNumThreads(options.threads)
    grey = [image[0].float().mean(0).byte().cpu().numpy() for image in images]
    opencv = timed(lambda: cv2.optflow.createOptFlow_DeepFlow().calc(*grey, None), torch.device("cpu"), 3)
    row("OpenCV's DeepFlow", opencv, opencv / ours, "-")

    for levels in (None, 3):
        tracked, model = [(image / 255).requires_grad_() for image in images], DeepFlow(grad_levels=levels)
        both = timed(lambda model=model, tracked=tracked: model(*tracked, matches).sum().backward(), options.device, 5)
        statement = "image0.requires_grad_(), image1.requires_grad_()\n"
        statement += f"DeepFlow(grad_levels={levels})(image0, image1, matches).sum().backward()"
        row(
            f"ours, forward and backward, grad_levels={levels}",
            both,
            both / ours,
            peak_memory(options, (436, 1024), setup + statement),
        )


if __name__ == "__main__":
    main()
