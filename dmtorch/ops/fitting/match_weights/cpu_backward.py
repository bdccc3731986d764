"""`match_weights_backward`, from the Numba kernels of `convolve` and `sample_at`."""

from functools import partial

from dmtorch.ops.fitting.match_weights.definition import pull_back_rows

match_weights_backward = partial(pull_back_rows, "numba")
