"""Frames that are fitted to each other: damage goes, and a clean pair stays."""

import pytest
import torch
from torchvision.transforms.v2.functional import gaussian_blur

from dmtorch import DeepFlow
from dmtorch.flow.additions import fit
from dmtorch.matching.frames import prepared

SIZE, MOVE = (160, 208), (9, -5)


def marks(image, share, seed):
    return torch.rand(1, 1, *image.shape[2:], generator=torch.Generator().manual_seed(seed)) < share


def streaks(image, side):
    lines = torch.nn.functional.max_pool2d(marks(image, 0.012, side).float(), (15, 1), 1, (7, 0))
    return image.lerp(torch.ones(()), 0.7 * lines)


def impulses(image, side):
    return image.masked_fill(marks(image, 0.04, side), 0).masked_fill(marks(image, 0.04, side + 2), 1)


def lamp(image, side):
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, size) for size in image.shape[2:]), indexing="ij")
    return image * (0.25 + 0.75 * (-3 * ((x + side - 0.5) ** 2 + y**2)).exp())


DAMAGE = {
    "streaks": streaks,
    "dark streaks": lambda image, side: 1 - streaks(1 - image, side),
    "dead and hot pixels": impulses,
    "blur": lambda image, side: gaussian_blur(image, 15, 2.5) if side else image,
    "tone": lambda image, side: 0.4 * image**1.5 if side else image,
    "uneven light": lamp,
    "darkness": lambda image, side: 0.07 * image,
}
each_damage = pytest.mark.parametrize("damage", DAMAGE)


@pytest.fixture(scope="module")
def spoiled(shifted):
    def make(damage=None):
        images = shifted(*SIZE, *MOVE)
        return [DAMAGE[damage](image, side) if damage else image for side, image in enumerate(images)]

    return make


def pixels(images, backend="numba"):
    return [frame.pixels for frame in fit.fitted(backend, *map(prepared, images))]


def as_bytes(images):
    return [(255 * image).round().byte() for image in images]


@each_damage
def test_damage_does_less_harm(motorcycle, damage):
    *images, truth, known = motorcycle
    images = as_bytes(DAMAGE[damage](image / 255, side) for side, image in enumerate(images))
    flows = (DeepFlow.from_preset("fast", fit_frames=on)(*images) for on in (True, False))
    fitted, plain = ((flow - truth).norm(dim=1)[known[:, 0]].median() for flow in flows)
    assert fitted < min(0.7 * plain, 0.7)


@pytest.mark.parametrize("convert", [as_bytes, list, lambda images: [image.double() for image in images]])
def test_a_clean_pair_keeps_its_bits_even_where_no_step_is_skipped(spoiled, monkeypatch, convert):
    monkeypatch.setattr(fit, "is_at_hand", lambda _: False)
    images = convert(spoiled())
    assert all(map(torch.equal, pixels(images), images))


def test_real_clean_frames_stay(motorcycle):
    assert all(map(torch.equal, pixels(motorcycle[:2]), motorcycle[:2]))


def test_a_pair_does_not_depend_on_its_batch(spoiled):
    pairs, model = [as_bytes(spoiled(damage)) for damage in (None, *DAMAGE)], DeepFlow.from_preset("fast")
    together = model(*map(torch.cat, zip(*pairs, strict=True)))
    assert torch.equal(together, torch.cat([model(*pair) for pair in pairs]))


def test_described_frames_are_described_again(spoiled):
    model, images = DeepFlow.from_preset("fast"), spoiled("streaks")
    assert torch.equal(model(*map(model.describe, images)), model(*images))


@each_damage
def test_gradients_reach_the_images(spoiled, damage):
    generator = torch.Generator().manual_seed(0)
    images = torch.stack(spoiled(damage)).double()
    shake, direction, weights = torch.rand(3, *images.shape, generator=generator, dtype=torch.float64)
    images = (0.999 * images + 1e-3 * shake).requires_grad_()  # No two pixels tie.

    def total(images):
        return (torch.stack(pixels(images.unbind())) * (weights - 0.5)).sum()

    slope = (torch.autograd.grad(total(images), images)[0] * direction).sum()
    with torch.no_grad():
        assert not torch.equal(torch.stack(pixels(images.unbind())), images)
        expected = (total(images + 1e-10 * direction) - total(images - 1e-10 * direction)) / 2e-10
    torch.testing.assert_close(slope, expected, rtol=1e-3, atol=1e-2)


@pytest.mark.slow
def test_the_triton_kernels_fit_as_the_definitions_do(spoiled):
    from emulator import emulated

    pairs = (spoiled(damage) for damage in ("streaks", "blur", "tone", "uneven light", "darkness"))
    images = [torch.cat(side)[:, :1, :112, :160] for side in zip(*pairs, strict=True)]
    with emulated():
        got = pixels(images, "triton")
    expected = pixels(images, "torch")
    assert (torch.cat(expected, dim=1) != torch.cat(images, dim=1)).flatten(1).any(1).all()
    torch.testing.assert_close(got, expected, rtol=0, atol=1e-5)
