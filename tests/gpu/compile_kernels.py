"""Compiles every Triton launch that the operators make, for one architecture, and prints what it uses as JSON.

Runs in a process of its own, because a process with TRITON_INTERPRET=1 cannot compile.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import JITFunction, create_function_from_signature

from dmtorch.ops.samples import samples


def main(capability):
    target = GPUTarget("cuda", capability, 32)
    backend = make_backend(target)
    launches = {}

    def record(kernel, *arguments, grid, warmup, **options):
        # The steps of a real launch, so that arguments are specialised in the same way.
        bind = create_function_from_signature(kernel.signature, kernel.params, backend)
        bound, specialization, _ = bind(*arguments, **options)
        key = kernel.fn.__module__, kernel.fn.__name__, str(specialization), str(options)
        launches[key] = kernel, kernel._pack_args(backend, options, bound, specialization, options)

    JITFunction.run = record
    for size in ((13, 37), (16, 32), (1, 1)):
        for sample in samples(*size):
            sample.run("triton")

    report = []
    for (module, name, *_), (kernel, (options, signature, constants, attributes)) in launches.items():
        compiled = triton.compile(ASTSource(kernel, signature, constants, attributes), target, options.__dict__)
        with tempfile.TemporaryDirectory() as folder:
            binary = Path(folder, "kernel.cubin")
            binary.write_bytes(compiled.asm["cubin"])
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
        used = {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
        report.append(
            {
                "name": f"{module.removeprefix('dmtorch.ops.')}.{name}",
                "registers": used["REG"],
                "spilled": used["STACK"] + used["LOCAL"],
                "shared": compiled.metadata.shared,
                "tensor_cores": bool(re.search(r"\b(mma\.sync|wgmma\.mma_async|tcgen05\.mma)", compiled.asm["ptx"])),
            }
        )
    print(json.dumps(report))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(int(sys.argv[1]))
