"""`weigh_backward`, from the Numba kernels of `convolve` and `sample_at`."""

from functools import partial

from dmtorch.ops.flow.weigh.definition import pull_back_rows

weigh_backward = partial(pull_back_rows, "numba")
