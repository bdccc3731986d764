"""Images of any scale give the result of plain ones."""

import warnings

import pytest
import torch
from torch import nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal.options import options_of
from dmtorch._internal.ranges import robust_range
from dmtorch.training import GuidedDataset, initial_flow, pseudo_labels

MEAN, DEVIATION = (torch.tensor(v).view(3, 1, 1) for v in ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)))
FORMS = {
    (-1, 1): lambda image: 2 * image - 1,
    (0, 255): lambda image: 255 * image,
    (-40.5, 3000): lambda image: 3040.5 * image.double() - 40.5,
    "imagenet": lambda image: (image - MEAN) / DEVIATION,
}
MOVE = torch.tensor([11.0, -6]).view(1, 2, 1, 1)


@pytest.fixture(scope="module")
def images(shifted):
    return shifted(48, 64, 11, -6)


def distance(first, second):
    return (first - second).norm(dim=-3).mean()


class Wrapper(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.inner = DeepMatching(**options)

    def forward(self, image0, image1):
        return self.inner(image0, image1)


@pytest.mark.parametrize("input_range", FORMS, ids=str)
def test_modules_and_helpers_undo_a_normalisation(images, input_range):
    normalised = [FORMS[input_range](image) for image in images]
    plain, model = DeepFlow.from_preset("fast"), DeepFlow.from_preset("fast", input_range=input_range)
    (flow, confirmed), (expected, expected_confirmed) = pseudo_labels(model, *normalised), pseudo_labels(plain, *images)
    assert distance(flow, expected) < 0.01
    assert confirmed.any()
    assert (confirmed != expected_confirmed).float().mean() < 0.01

    matches, start = model.matcher(*normalised), initial_flow(images[0], plain.matcher(*images))
    assert distance(initial_flow(normalised[0], matches, input_range=input_range), start) < 1e-3
    assert distance(initial_flow(normalised[0], matches), start) < 0.05


@pytest.mark.parametrize("owner", ["matcher", "labeler"])
def test_a_data_set_follows_either_module(images, owner):
    def item(pair, **ranges):
        matcher = DeepMatching(input_range=ranges.get("matcher"))
        labeler = DeepFlow.from_preset("fast", input_range=ranges.get("labeler"))
        return GuidedDataset([[image[0] for image in pair]], matcher=matcher, labeler=labeler)[0]

    normalised = [2 * image - 1 for image in images]
    got, expected = item(normalised, **{owner: (-1, 1)}), item(images)
    assert torch.equal(got["image0"], normalised[0][0])
    for name in ("match_channels", "initial_flow", "pseudo_flow"):
        assert distance(got[name], expected[name]) < 0.01
    with pytest.raises(ValueError, match="input_range must be the same for the matcher and the labeler"):
        item(images, matcher="auto", labeler=(0, 255))


@pytest.mark.parametrize("kind", [DeepMatching, Wrapper])
@pytest.mark.parametrize(("outer", "inner"), [((0, 255), None), (None, (0, 255)), ((0, 255), [0, 255])])
def test_the_descriptor_sees_images_that_were_rescaled_once(images, kind, outer, inner):
    seen, descriptor = [], nn.Conv2d(3, 4, 1)
    descriptor.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    model = DeepFlow.from_preset("fast", matcher=kind(descriptor=descriptor, input_range=inner), input_range=outer)
    model(*(255 * image for image in images))
    assert model.input_range == (0, 255)
    torch.testing.assert_close(seen[:2], list(images))


def test_a_flow_and_its_matcher_cannot_disagree(images):
    message = r"input_range must be the same for a DeepFlow and its matcher, got \(-1.0, 1.0\) and 'auto'"
    with pytest.raises(ValueError, match=message):
        DeepFlow(matcher=Wrapper(input_range="auto"), input_range=(-1, 1))
    model = DeepFlow(input_range=(-1, 1))
    model.matcher.input_range = "auto"
    with pytest.raises(ValueError, match=message):
        model(*images)


@pytest.mark.parametrize("table", ["flow", "matching"])
def test_presets_and_keys_hold_the_range(tmp_path, table):
    (path := tmp_path / "mine.toml").write_text(f"[{table}]\ninput_range = [-1, 1]\n")
    model = DeepFlow.from_preset(path)
    assert model.input_range == model.matcher.input_range == (-1, 1)
    assert options_of(model)["input_range"] == options_of(model.matcher)["input_range"] == [-1, 1]
    for override in ("auto", None):
        model = DeepFlow.from_preset(path, input_range=override)
        assert model.input_range == model.matcher.input_range == override


def test_integers(images, assert_same):
    whole = [(image * 255).round().byte() for image in images]
    expected = DeepMatching()(*whole)
    for input_range in ((0, 255), (0, 1), (-1, 1), "imagenet", (0, 4095)):
        assert_same(DeepMatching(input_range=input_range)(*whole), expected)
    for dtype in (torch.uint16, torch.int16, torch.int32):
        deep = [(image.int() * 16).to(dtype) for image in whole]
        assert_same(DeepMatching(input_range=(0, 255 * 16))(*deep), expected)
        with pytest.raises(TypeError, match="input_range"):
            DeepMatching()(*deep)
    faint = [image // 17 for image in whole]
    assert_same(DeepMatching(input_range=(0, 15))(*faint), DeepMatching()(*(image * 17 for image in faint)))


def test_auto_stretches_each_pair_by_its_own_range(images):
    lows, spans = torch.tensor([[7000.0, -3.0, 0.0], [900.0, 0.01, 1e6]]).view(2, 3, 1, 1, 1)
    pair = [lows + spans * image for image in images]
    for image in pair:
        image[..., 20, 30:35], image[..., 9, 9:12] = 1e9, -1e9
    model = DeepFlow.from_preset("fast", input_range="auto")
    flows = model(*pair)
    assert (flows - MOVE).norm(dim=1).flatten(1).median(1).values.max() < 0.1
    assert torch.equal(model(pair[0][1:2], pair[1][1:2]), flows[1:2])


def test_the_range_leaves_out_rare_and_masked_values():
    ramp = torch.arange(1000.0).view(1, 1, 10, 100)
    assert [float(end) for end in robust_range([ramp], [None])] == [5, 994]
    assert [float(end) for end in robust_range([ramp.where(ramp < 400, torch.nan)], [ramp < 400])] == [2, 397]
    assert [float(end) for end in robust_range([ramp], [ramp < 0])] == [0, 0]
    one_star = torch.where(ramp == 500, 9.0, 2.0)
    assert [float(end) for end in robust_range([one_star], [None])] == [2, 9]


@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_auto_reads_no_value_on_the_host(backend):
    image, mask = torch.empty(2, 3, 40, 56, device="meta"), torch.empty(2, 40, 56, dtype=torch.bool, device="meta")
    model = DeepFlow.from_preset("accurate", input_range="auto", backend=backend)
    assert model(image, image, mask0=mask, mask1=mask).shape == (2, 2, 40, 56)


@pytest.mark.parametrize("kind", [DeepMatching, DeepFlow])
def test_wrong_values_and_ranges_name_the_option(images, kind):
    with pytest.raises(ValueError, match=r"image0 must lie in \[0, 1\].*input_range"):
        kind()(255 * images[0], images[1])
    with pytest.raises(ValueError, match=r"image1 must lie in input_range=\(-1.0, 1.0\), got values from 7 to 7"):
        kind(input_range=(-1, 1))(images[0], 7 + 0 * images[1])
    with pytest.raises(ValueError, match="image0 must be finite"):
        kind(input_range="auto")(images[0] / 0, images[1])
    with pytest.raises(ValueError, match="'imagenet' needs RGB"):
        kind(input_range="imagenet")(images[0][:, :1], images[1])
    for wrong in ("ImageNet", (1, 1), (1, 0), 255, (0, 1, 2), (0, torch.inf), ("0", "1")):
        with pytest.raises((TypeError, ValueError), match="input_range must"):
            kind(input_range=wrong)


def test_dim_images_get_one_warning(images):
    dim = [0.1 + image / 64 for image in images]
    dim[0][..., 0, 0] = 1
    model = DeepFlow.from_preset("fast")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(*images), model(0 * dim[0], 0 * dim[1]), DeepMatching(input_range="auto")(*dim)
        assert not caught
        model.bidirectional(*dim), model(*dim)
    (warning,) = caught
    assert "too dim" in str(warning.message)
    assert "input_range" in str(warning.message)
