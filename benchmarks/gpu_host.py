"""What a GPU's host spends on a call, over the tests' stand-in driver: compiling, and launching. No kernel runs.

Torch's own operations run on CPU tensors here, where a GPU's would return at once. That counts against both sides.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
from checkout import HERE, environment_of

PRESETS = "fast", "default"


def at_zero(method: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    """`method`, with zeros for its index."""
    return lambda tensor, axis, index, *rest: method(tensor, axis, index.new_zeros(()).expand_as(index), *rest)


def serve(folder: str) -> None:
    """Time each preset that is named on standard input."""
    sys.path.append(str(HERE / "tests" / "gpu"))
    import driver

    from dmtorch import DeepFlow

    counts, images = driver.install(folder), torch.randint(256, (2, 1, 3, 436, 1024), dtype=torch.uint8)
    torch.set_num_threads(1)
    # Rows that no kernel has written must still be indices, if a checkout gathers with them.
    for name in ("gather", "scatter", "scatter_reduce"):
        setattr(torch.Tensor, name, at_zero(getattr(torch.Tensor, name)))
    # As on a GPU, no step may read a value to check it or to skip work.
    for name, module in list(sys.modules.items()):
        if name.startswith(("dmtorch.flow.", "dmtorch.matching.")) and hasattr(module, "is_at_hand"):
            module.is_at_hand = lambda tensor: False
    models = {name: DeepFlow.from_preset(name, backend="triton") for name in PRESETS}
    for line in sys.stdin:
        start = time.perf_counter()
        models[line.strip()](*images)
        print(json.dumps([time.perf_counter() - start, counts()[0]]), flush=True)


def main(checkout: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        sides = {}
        for name, path in ({"here": HERE} | ({"peer": checkout} if checkout else {})).items():
            (own := Path(folder, name)).mkdir()
            environment, pipe = environment_of(path) | {"TRITON_CACHE_DIR": str(own)}, subprocess.PIPE
            environment["PYTHONPATH"] += f":{HERE / 'benchmarks'}"
            command = [sys.executable, __file__, "--serve", str(own)]
            sides[name] = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)

        def call(name: str, preset: str) -> list[float]:
            print(preset, file=sides[name].stdin, flush=True)
            return json.loads(sides[name].stdout.readline())

        time.sleep(15)  # Until all have imported torch.
        for name in sides:
            print("first fast call, {}: {:.1f} s, {} binaries".format(name, *call(name, "fast")))
        for preset in PRESETS:
            turns = [{name: call(name, preset)[0] for name in sides} for _ in range(15)]
            print(preset, *(f"{name}: {1000 * min(turn[name] for turn in turns):.1f} ms" for name in sides))
        for side in sides.values():
            side.communicate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkout", type=Path, help="another checkout, to take turns with")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    serve(options.serve) if options.serve else main(options.checkout)
