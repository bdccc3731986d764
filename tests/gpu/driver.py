"""Triton's real compiler and launcher without a GPU, over the stand-in driver of `driver.c`.

The tensors are on the CPU. No kernel runs, so their values mean nothing. Install it only in a process of its own.
"""

import ctypes
import os
import subprocess
from pathlib import Path


def install(folder):
    """Build the driver in `folder`, and make it Triton's. Gives a function that counts its modules and its launches."""
    os.environ["TRITON_LIBCUDA_PATH"] = str(folder)
    import triton
    from triton.backends.nvidia import driver as nvidia

    from dmtorch.ops.backends import registry

    library, headers = Path(folder, "libcuda.so.1"), Path(nvidia.__file__).with_name("include")
    build = [os.environ.get("CC", "cc"), "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", f"-I{headers}"]
    subprocess.run([*build, Path(__file__).with_suffix(".c"), "-o", library], check=True)
    loaded = ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    active = nvidia.CudaDriver()
    active.get_current_device, active.get_current_stream = lambda: 0, lambda device: 0
    active.get_device_capability = lambda device: (8, 0)
    triton.runtime.driver.set_active(active)
    registry._INTERPRETED = True  # Lets `backend="triton"` take CPU tensors.
    return lambda: tuple(ctypes.c_long.in_dll(loaded, name).value for name in ("modules", "launches"))
