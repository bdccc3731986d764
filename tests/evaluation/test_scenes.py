"""Generated scenes repeat, and their flow is the motion that their images show."""

import math

import numpy as np
import pytest
import torch

from dmtorch.evaluation import random_scenes
from dmtorch.evaluation.footage import Conditions, Surface, _random_surfaces, film
from dmtorch.evaluation.textures import Dice
from dmtorch.flow import warp

CLEAR = Conditions(0.0, 0.0, torch.full((3, 1, 1), 0.5))


def square(shift, nearness=1.0):
    """A white square of 16 pixels in the middle of image0, which moves to the right."""
    texture = torch.nn.functional.pad(torch.ones(4, 16, 16), (1, 1, 1, 1), mode="replicate")
    texture[3] = torch.nn.functional.pad(torch.ones(16, 16), (1, 1, 1, 1))
    motion = np.array([[1, 0, shift], [0, 1, 0], [0, 0, 1.0]])
    return Surface(texture, np.diag([1 / 9, 1 / 9, 1]), motion, np.array([0, 0, nearness]))


def test_the_plain_scenes_are_those_of_the_first_release():
    means = [float(field.double().mean()) for field in random_scenes(2, (40, 56), motion=9, seed=3)]
    assert means == pytest.approx([0.4905009, 0.4775600, -0.7980543, 0.7741071], abs=1e-6)


def test_realistic_scenes_follow_from_their_arguments_alone(threads):
    state = torch.get_rng_state()
    threads(1)
    scenes = random_scenes(2, (200, 180), seed=5, realistic=True)
    threads(3)
    first = random_scenes(1, (200, 180), seed=5, realistic=True)
    assert all(torch.equal(one, both[:1]) for one, both in zip(first, scenes, strict=True))
    assert not torch.equal(scenes.image0[0], scenes.image0[1])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("size", "motion"), [((1, 1), 0), ((2, 50), 300), ((41, 3), 8), ((24, 32), 0)], ids=str)
def test_realistic_scenes_of_any_size(size, motion):
    scenes = random_scenes(6, size, motion=motion, realistic=True)
    assert [field.shape for field in scenes] == [(6, channels, *size) for channels in (3, 3, 2, 1)]
    assert all(0 <= images.min() <= images.max() <= 1 for images in scenes[:2])
    assert scenes.flow.isfinite().all()
    assert motion or (not scenes.flow.any() and scenes.visible.all())


@pytest.mark.parametrize("seed", range(6))
def test_the_flow_of_footage_is_exact(seed):
    """With ramps for textures, colour tells position, and interpolation adds no error."""
    ramps = torch.stack(torch.meshgrid(torch.linspace(0, 1, 200), torch.linspace(0, 1, 200), indexing="xy"))
    surfaces = [
        surface._replace(texture=torch.cat([ramps, torch.full((1, 200, 200), float(i)), torch.ones(1, 200, 200)]))
        for i, surface in enumerate(_random_surfaces(Dice(torch.Generator().manual_seed(seed)), (96, 128), 24))
    ]
    images, flow, visible = film(surfaces, (96, 128), CLEAR)

    def error(flow):
        return (warp(images[1:], flow[None])[0] - images[0]).abs().amax(0)

    assert error(flow)[visible].quantile(0.8) < 1e-4 < error(flow + 0.1)[visible].quantile(0.1)
    assert error(flow)[~visible].median() > 1e-3


def test_an_open_shutter_smears_along_the_motion():
    images, flow, _ = film([square(20)], (40, 80), CLEAR._replace(shutter=0.5))
    assert images[0, 0].sum() == pytest.approx(256, rel=1e-3)
    assert (images[0, 0].amax(1) > 0.01).sum() == 16
    assert (images[0, 0].amax(0) > 0.01).sum() in (25, 26)
    assert torch.allclose(images[0].roll(20, 2), images[1], atol=1e-4)
    assert flow[0].sum() == pytest.approx(256 * 20)


def test_fog_hides_what_is_far():
    near, far = (film([square(0, n)], (20, 20), CLEAR._replace(fog=0.3))[0][0, 0, 10, 10] for n in (1.0, 0.0))
    assert [near, far] == pytest.approx([0.5 + 0.5 * math.exp(-0.25), 0.5 + 0.5 * math.exp(-1.5)])
