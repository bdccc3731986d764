"""Every preset has finite gradients on the frames that have nothing to match."""

import pytest
import torch

from dmtorch import DeepFlow
from dmtorch._internal.presets import preset_names


def awkward_pairs(texture, seed):
    """Two batches of one random size: flat, black, saturated, padded and identical frames."""
    generator = torch.Generator().manual_seed(seed)
    height, width, row, column = torch.randint(32, 48, (4,), generator=generator).tolist()
    real, other = (texture(height, width, 2 * seed + i) for i in range(2))
    black, white, flat = (0 * real + level for level in (0, 1, torch.rand(3, 1, 1, generator=generator)))
    padded, saturated = real.clone(), (8 * real - 3).clamp(0, 1)
    padded[..., row // 2 :, :] = padded[..., column // 2 :] = 0
    pairs = [(black, black), (white, flat), (flat, real), (real, black), (real, real), (padded, other)]
    pairs += [(frame, frame.roll(3, 3)) for frame in (padded, saturated)]
    return [torch.cat(frames).requires_grad_() for frames in zip(*pairs, strict=True)]


@pytest.mark.filterwarnings("ignore:a pair of images spans")
@pytest.mark.parametrize(("seed", "preset"), list(enumerate(preset_names())))
def test_gradients_are_finite(texture, seed, preset):
    images = awkward_pairs(texture, seed)
    model = DeepFlow.from_preset(preset, input_range="auto" if seed % 3 == 0 else None)
    matcher = model.matcher
    if matcher is not None and matcher.rotation is not None:
        matcher.max_scale, matcher.rotation = 1.4, (45, 45)  # More hypotheses only repeat the same steps.
    inputs = images if matcher else [*images, torch.zeros(len(images[0]), 2, 5, 5, requires_grad=True)]
    flow = model(*images, init=None if matcher else inputs[2])
    loss = (flow - 1).square().mean() + (matcher(*images).scores.mean() if matcher else 0)
    assert loss.isfinite()
    for gradient in torch.autograd.grad(loss, inputs):
        assert gradient.flatten(1).isfinite().all(1).tolist() == len(gradient) * [True]
        assert gradient.any()
