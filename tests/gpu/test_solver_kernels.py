"""What the operators' samples are too small or too tame to show of the solver's Triton kernels."""

import pytest
import torch
from emulate import same_bits
from emulator import emulated

from dmtorch.ops.backends.sample import Sample
from dmtorch.ops.solver.linearize.definition import linearize_backward
from dmtorch.ops.solver.relax.definition import relax, relax_backward
from dmtorch.ops.solver.samples import solver_samples
from dmtorch.ops.solver.splat.definition import splat


def sample_of(name, *size):
    return next(sample for sample in solver_samples(torch.Generator().manual_seed(0), *size) if sample.name == name)


def check(sample):
    with emulated() as runs:
        outputs = sample.run("triton")
    with emulated(reverse=True):
        assert same_bits(outputs, sample.run("triton"))
    assert sample.distance(outputs) <= sample.tolerance
    return runs


@pytest.mark.parametrize(("size", "sweeps"), [((67, 101), 7), ((105, 6), 13), ((5, 66), 35), ((9, 11), 35)], ids=str)
def test_tiles_join_without_a_seam(size, sweeps):
    """Several tiles, several runs of sweeps, and more sweeps than the backward pass remembers."""
    gradient, *inputs = (t[:1] if t.ndim > 1 else t for t in sample_of("relax_backward", *size).arguments[:6])
    check(Sample(relax, (*inputs, 1, sweeps, 1.8, True), 1e-4))
    starts = relax("torch", *inputs, 1, sweeps, 1.8, True)[1]
    check(Sample(relax_backward, (gradient, *inputs, starts, sweeps, 1.8), 1e-3))


def test_matches_are_spread_in_several_bands():
    matches = sample_of("splat", 61, 83).arguments[0]
    assert check(Sample(splat, (matches, 1.0, 1.0, 61, 83), 1e-4))[0].programs > len(matches)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_fixed_point_sums_suit_any_gradient(scale):
    """Even when every pixel lands on one spot."""
    to_terms, to_local, pair, flow, kappa, _ = sample_of("linearize_backward", 9, 21).arguments
    places = torch.stack(torch.meshgrid(torch.arange(21.0), torch.arange(9.0), indexing="xy"))
    check(Sample(linearize_backward, (scale * to_terms, scale * to_local, pair, 4.3 - places + 0 * flow, kappa), 1e-3))


def test_an_infinite_gradient_is_not_hidden_and_stays_in_its_pair():
    to_terms, *others = sample_of("linearize_backward", 9, 21).arguments
    to_terms[0, :, 4, 10] = torch.inf
    with emulated():
        to_image1 = linearize_backward("triton", to_terms, *others)[0].chunk(2, dim=1)[1]
    assert to_image1.isfinite().flatten(1).all(1).tolist() == [False, True]
