"""Time and memory of matching a 1024x436 pair: beside the original, stage by stage, and from the command line."""

import math
import sys
from functools import partial

from common import TIMED_PAIR, as_ppm, in_turns, load_pairs, parse, peak_memory, row, run_program, timed
from limits import Work, stages

from dmtorch import DeepMatching
from dmtorch.ops.pyramid.smallest_motion.definition import SHIFTS

# All but `project_patches` work in 16 bits, where one instruction does two of float32's multiply-adds.
WORK: Work = {
    "project_patches": lambda a, vectors: vectors.numel() * a[1][0].numel(),
    "correlate": lambda a, maps: math.prod(maps.shape[:2]) * a[0].shape[2] * math.prod(a[6:8]) / 2,
    "correlate_aggregate": lambda a, _: a[0].shape[:3].numel() * a[2].shape[1:].numel() / 2,
    "smallest_motion": lambda a, _: a[0].numel() * SHIFTS**2 / 2,
}


def main() -> None:
    options = parse(__doc__, "deepmatching")
    images = load_pairs(options)[TIMED_PAIR].images
    settings = {
        "default": {},
        'search="exhaustive"': {"search": "exhaustive"},
        'search="guided"': {"search": "guided"},
        "prototypes=1024": {"prototypes": 1024},
        "rank=None, exhaustive": {"rank": None, "search": "exhaustive"},
        "rank=None, prototypes=1024": {"rank": None, "prototypes": 1024},
    }
    clocks = {
        name: partial(timed, partial(DeepMatching(**s), *images), options.device, 1) for name, s in settings.items()
    }
    with as_ppm(images) as files:
        flags = "-o", files[0].with_name("m.txt"), "--device", options.device, "--threads", options.threads
        clocks["command"] = lambda: run_program(sys.executable, "-m", "dmtorch", "match", *files, *flags)[0]
        clocks["import"] = lambda: run_program(sys.executable, "-c", "import torch")[0]
        if options.deepmatching:
            original = partial(run_program, options.deepmatching, *files, "-nt", options.threads)
            original_memory, clocks["the original"] = original()[1], lambda: original()[0]
        times = in_turns(clocks, 3)

    row("matcher", "seconds", "speed-up", "peak GB")
    if options.deepmatching:
        row("the original", times["the original"], "1", original_memory)
    for name, arguments in settings.items():
        memory = peak_memory(options, (436, 1024), f"DeepMatching(**{arguments})(image0, image1)")
        row(name, times[name], f"{times.get('the original', float('nan')) / times[name]:.1f}", memory)
    whole, imports = times["command"], times["import"]
    rest = whole - imports - times["default"]
    print(f"dmtorch match: {whole:.2f} s; importing torch: {imports:.2f} s; the rest, less matching: {rest:.2f} s")
    stages(partial(DeepMatching(search="exhaustive"), *images), options.device, WORK)


if __name__ == "__main__":
    main()
