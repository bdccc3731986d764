"""Runs Triton kernels on the CPU as a GPU would: their compiled PTX, thread by thread, with every access checked.

`compiler` turns a launch into PTX, `ptx` parses it, `translation` writes it as C with the help of `arithmetic`,
`conversion`, `memory` and `warp`, and `machine` runs that C under the scheduler in `runtime.c`. It needs gcc.
"""

from emulator.machine import KernelFault, Run, emulated, run_on_zeros

__all__ = ["KernelFault", "Run", "emulated", "run_on_zeros"]
