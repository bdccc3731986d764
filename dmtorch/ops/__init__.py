"""The hot loops as `torch.library` operators, grouped by the stage that runs them. Nothing here is public.

Each operator is a folder: `definition.py` holds its plain-torch definition, `cpu.py` its Numba kernel and `cuda.py`
its Triton kernel. The first argument of every operator picks one of the three.
"""

import dmtorch.ops.image.extremes.definition  # noqa: F401 - the checks of images use it
