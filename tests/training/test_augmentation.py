"""`Flow` under torchvision's transforms, and `GuidedDataset(transform=)`."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, default_collate
from torchvision import tv_tensors
from torchvision.transforms import InterpolationMode, v2

from dmtorch import DeepFlow
from dmtorch.flow import to_matches, warp
from dmtorch.training import Flow, GuidedDataset, descriptor_loss, initial_flow, pseudo_labels

SIZE = 64, 96
GRID = torch.stack(torch.meshgrid(torch.arange(96.0), torch.arange(64.0), indexing="xy"))
SMOOTH = {"interpolation": InterpolationMode.BILINEAR}


class Each(v2.Transform):
    """Calls a functional on every tensor, and picks one of several results."""

    def __init__(self, function, pick=None, **options):
        super().__init__()
        self.function, self.pick = partial(function, **options), pick

    def transform(self, tensor, params):
        return self.function(tensor) if self.pick is None else self.function(tensor)[self.pick]


CORNERS = {"startpoints": [[0, 0], [95, 0], [95, 63], [0, 63]], "endpoints": [[9, 2], [90, 12], [80, 60], [-5, 55]]}
GEOMETRIC = {
    "horizontal flip": v2.RandomHorizontalFlip(1),
    "vertical flip": v2.RandomVerticalFlip(1),
    "crop": v2.RandomCrop((40, 56)),
    "padded crop": v2.RandomCrop((72, 64), padding=3, pad_if_needed=True),
    "crop past the border": Each(v2.functional.crop, top=-5, left=30, height=60, width=80),
    "centre crop": v2.CenterCrop((71, 51)),
    "five crops": Each(v2.functional.five_crop, 3, size=[48, 48]),
    "ten crops": Each(v2.functional.ten_crop, 6, size=[48, 48]),
    "ten crops, vertical": Each(v2.functional.ten_crop, 9, size=[48, 48], vertical_flip=True),
    "pad": v2.Pad([3, 8, -4, 1]),
    "zoom out": v2.RandomZoomOut(side_range=(1.2, 1.5), p=1),
    "resize": v2.Resize((100, 70)),
    "resize one side": v2.Resize(48, max_size=60),
    "scale jitter": v2.ScaleJitter((64, 96), (0.6, 2)),
    "shortest size": v2.RandomShortestSize([50, 90]),
    "random resize": v2.RandomResize(40, 100),
    "resized crop": v2.RandomResizedCrop((64, 80), scale=(0.3, 0.8)),
    "rotation": v2.RandomRotation(180, **SMOOTH),
    "expanded rotation": v2.RandomRotation(60, expand=True, **SMOOTH),
    "rotation off centre": v2.RandomRotation(25, center=(20, 30), **SMOOTH),
    "quarter turn": v2.RandomRotation((90, 90), expand=True),
    "affine": v2.RandomAffine(40, (0.1, 0.1), (0.7, 1.5), (-20, 20, -20, 20), **SMOOTH),
    "shear": Each(v2.functional.affine, angle=5, translate=[0, 0], scale=1, shear=15, center=[9, 9], **SMOOTH),
    "perspective": v2.RandomPerspective(0.5, p=1),
    "perspective by corners": Each(v2.functional.perspective, **CORNERS),
    "chain": v2.Compose(
        [v2.RandomResizedCrop(80, (0.4, 0.6)), v2.RandomRotation(30, **SMOOTH), v2.RandomPerspective(0.3, 1), v2.Pad(4)]
    ),
}
geometric = pytest.mark.parametrize("transform", GEOMETRIC.values(), ids=GEOMETRIC)


def scene_of_positions(seed):
    """A pair whose colours are positions in image1, so that a wrong colour is an error in pixels. The third is 1."""
    torch.manual_seed(seed)
    flow = F.interpolate(torch.randn(1, 2, 2, 2), SIZE, mode="bilinear", align_corners=True)[0]
    flow = flow + torch.tensor([5.0, -3])[:, None, None]
    return *(F.pad(colours, (0, 0, 0, 0, 0, 1), value=1) for colours in (GRID + flow, GRID)), flow


def warping_errors(image0, image1, flow, valid):
    """In old pixels, at the valid pixels whose two ends are well inside the picture."""
    rim0, rim1 = (F.max_pool2d(F.pad(1 - image[None, 2:], 4 * [3], value=1), 7, 1) for image in (image0, image1))
    shown = valid[0] & (rim0 + warp(rim1, flow[None]) < 1e-3)[0, 0]
    return (warp(image1[None], flow[None])[0] - image0)[:2].norm(dim=0)[shown]


@geometric
@pytest.mark.parametrize("seed", range(3))
def test_the_transformed_flow_warps_the_second_frame_onto_the_first(transform, seed):
    image0, image1, flow = scene_of_positions(seed)
    image0, image1, flow = transform(tv_tensors.Image(image0), tv_tensors.Image(image1), Flow(flow))
    assert type(flow) is Flow
    errors = warping_errors(image0, image1, flow.nan_to_num(), flow.valid)
    assert len(errors) > 500
    assert errors.max() < 0.2
    assert not flow.valid[0, image0[2] < 0.2].any()
    assert flow.valid[0, image0[2] > 0.9999].float().mean() > 0.98


@geometric
def test_invalid_pixels_never_bleed_and_sparse_truth_stays_as_dense(transform):
    image, _, flow = scene_of_positions(0)
    valid = torch.rand(SIZE) < 0.2
    _, dense, sparse = transform(tv_tensors.Image(image), Flow(flow), Flow(flow.where(valid, 500), valid))
    assert (sparse - dense).norm(dim=0)[sparse.valid[0]].max() < 0.2
    assert sparse.valid.sum() / dense.valid.sum() == pytest.approx(0.2, abs=0.04)


def test_a_motion_boundary_gets_no_vectors_in_between():
    flow = Flow(torch.where(GRID[0] < 41, 0.0, 8).expand(2, *SIZE))
    assert v2.Resize((128, 288))(flow)[0].unique().tolist() == [0, 24]


@pytest.mark.parametrize("mode", ["constant", "edge", "reflect", "symmetric"])
def test_padding_of_any_kind_is_invalid(mode):
    padded = v2.Pad(2, fill=7, padding_mode=mode)(Flow(GRID))
    assert torch.equal(padded.valid, F.pad(torch.ones(1, *SIZE, dtype=torch.bool), 4 * [2]))


@geometric
def test_batches_and_half_precision(transform):
    image, _, flow = scene_of_positions(0)
    _, one, many = transform(tv_tensors.Image(image), Flow(flow), Flow(flow.half().expand(3, 1, -1, -1, -1)))
    torch.testing.assert_close(many[2, 0], one[:].half(), atol=0.03, rtol=0, equal_nan=True)


COLOURS = [
    v2.ColorJitter(0.4, 0.4, 0.4, 0.1),
    v2.RandomPhotometricDistort(p=1),
    v2.GaussianBlur(3),
    v2.RandomErasing(1, value=0, inplace=True),
    v2.Grayscale(3),
    v2.ToDtype(torch.float32, scale=True),
    v2.GaussianNoise(),
    v2.Normalize([0.5], [0.1], inplace=True),
]


def test_colour_transforms_leave_everything_but_the_frames_alone(scene):
    pairs = [[planes[0].clone() for planes in scene]]
    plain, coloured = (GuidedDataset(pairs, transform=t)[0] for t in (None, v2.Compose([COLOURS[3], *COLOURS])))
    assert torch.equal(pairs[0][0], scene.image0[0])
    assert not torch.equal(plain["image1"], coloured["image1"])
    assert torch.equal(plain["flow"] * plain["valid"], coloured["flow"])
    for name in "valid", "match_channels", "initial_flow":
        torch.testing.assert_close(plain[name], coloured[name])


class TrueMatcher(torch.nn.Module):
    def forward(self, image0, image1):
        return to_matches(100 * image0[:, :2] - GRID, stride=4)


@geometric
def test_truth_matches_and_masks_follow_the_frames(transform):
    image0, image1, flow = scene_of_positions(1)
    scale, usable = torch.tensor([100, 100, 1])[:, None, None], GRID[0] < 50
    sample = {"image0": image0 / scale, "image1": image1 / scale, "flow": flow, "mask1": usable | (GRID[0] > 55)}
    item = GuidedDataset([sample], matcher=TrueMatcher(), stride=1, transform=transform)[0]
    assert all(type(value) is torch.Tensor and value.isfinite().all() for value in item.values())
    image0, image1 = item["image0"] * scale, item["image1"] * scale
    assert warping_errors(image0, image1, item["flow"], item["valid"]).max() < 0.2
    assert not item["valid"][0, image0[2] < 0.99].any()

    matched = item["match_channels"][3:] > 0
    errors = warping_errors(image0, image1, item["match_channels"][:2], matched)
    assert len(errors) > 20
    assert errors.max() < 0.25
    whole = F.avg_pool2d(item["valid"].float(), 8, ceil_mode=True)[0] == 1
    start = (8 * item["initial_flow"] - F.avg_pool2d(item["flow"], 8, ceil_mode=True)).norm(dim=0)
    assert start[whole].median() < 0.3

    from_hole = (image1[0] - 52.5).abs()
    assert not item["mask1"][0, (image1[2] < 0.99) | (from_hole < 3)].any()
    assert item["mask1"][0, (image1[2] > 0.9999) & (from_hole > 5)].float().mean() > 0.97


def test_a_flip_is_exact(scene):
    pairs, labeler = [[planes[0] for planes in scene]], DeepFlow.from_preset("fast")
    plain, flipped = (
        GuidedDataset(pairs, labeler=labeler, transform=transform)[0] for transform in (None, v2.RandomVerticalFlip(1))
    )
    plain["flow"] = plain["flow"] * plain["valid"]
    for name in "flow", "pseudo_flow", "match_channels", "initial_flow":
        flipped[name][1] *= -1
    assert (plain.pop("initial_flow") - flipped["initial_flow"].flip(1)).norm(dim=0).median() < 0.02
    for name, planes in plain.items():
        torch.testing.assert_close(flipped[name].flip(1), planes)


def test_labels_explain_the_frames_in_every_epoch_and_the_cache_stays(shifted, tmp_path):
    pairs = [[image[0] for image in shifted(96, 128, 7, -4, seed)] for seed in range(2)]
    steps = v2.Compose([v2.RandomCrop(64), v2.RandomHorizontalFlip(), v2.RandomRotation(40, **SMOOTH)])
    dataset = GuidedDataset(pairs, labeler=DeepFlow.from_preset("fast"), cache=tmp_path, transform=steps)
    torch.manual_seed(0)
    for _ in range(3):
        (batch,) = DataLoader(dataset, 2, shuffle=True)
        left, before = (
            (image - batch["image0"]).abs().mean(1, keepdim=True)[batch["pseudo_valid"]].mean()
            for image in (warp(batch["image1"], batch["pseudo_flow"]), batch["image1"])
        )
        assert batch["pseudo_valid"].float().mean() > 0.5
        assert left < 0.3 * before
        assert len(list(tmp_path.rglob("*.npz"))) == 4


def test_a_crop_of_nothing_but_padding_has_no_valid_pixel(scene):
    outside = Each(v2.functional.crop, top=200, left=0, height=32, width=32)
    item = GuidedDataset([[planes[0] for planes in scene]], transform=outside)[0]
    assert not any(item[name].any() for name in ("valid", "flow", "match_channels", "initial_flow"))


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (v2.ElasticTransform(), "elastic transform cannot apply to a flow"),
        (v2.RandAugment(), "not supported by RandAugment"),
        (v2.FiveCrop(32), "must return a dictionary of the tensors"),
        (lambda sample: sample["image0"], "must return a dictionary of the tensors"),
        (lambda sample: sample | {"image0": sample["image0"][:, 8:]}, "must move every tensor alike"),
        (lambda sample: {name: planes.roll(50, 2) for name, planes in sample.items()}, "bends or tears"),
        ([v2.Pad(1)], "v2.Compose joins several"),
    ],
)
def test_a_transform_that_cannot_be_right_raises(scene, transform, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GuidedDataset([[planes[0] for planes in scene]], transform=transform)[0]


def to_each(change):
    return lambda sample: {name: change(planes) for name, planes in sample.items()}


def to_frames(change):
    return lambda sample: sample | {name: change(sample[name]) for name in ("image0", "image1")}


RETURN_TYPES = pytest.mark.parametrize("kind", ["Tensor", "TVTensor"])


@RETURN_TYPES
@pytest.mark.parametrize(
    "transform",
    [
        to_each(lambda planes: planes.flip(-1)),
        to_each(lambda planes: planes.rot90(1, (1, 2))),
        to_each(lambda planes: planes[:, ::2, ::2]),
        to_each(lambda planes: F.interpolate(planes[None], scale_factor=1.2, mode="bilinear")[0]),
        to_each(lambda planes: planes / 255),
        v2.Compose([v2.Pad(1), v2.Lambda(lambda planes: planes.flip(-2))]),
        v2.Lambda(v2.functional.hflip, tv_tensors.Image),
        to_frames(v2.RandomHorizontalFlip()),
        to_frames(v2.RandAugment(4, 25)),
    ],
)
def test_a_function_that_leaves_the_flow_behind_is_refused(transform, kind):
    data = GuidedDataset(
        [scene_of_positions(0)], matcher=DeepFlow(input_range="auto"), matches=False, transform=transform
    )
    with tv_tensors.set_return_type(kind), pytest.raises(ValueError, match="use torchvision's v2 transforms"):
        data[0]


@RETURN_TYPES
@geometric
def test_a_function_that_moves_the_flow_is_taken_and_keeps_its_random_numbers(scene, transform, kind):
    pairs, colours = [[planes[0] for planes in scene]], to_frames(v2.Compose(COLOURS))
    torch.manual_seed(0)
    expected = GuidedDataset(pairs, matches=False, transform=transform)[0]
    torch.manual_seed(0)
    with tv_tensors.set_return_type(kind):
        item = GuidedDataset(pairs, matches=False, transform=lambda sample: colours(transform(sample)))[0]
    assert {type(planes) for planes in item.values()} == {torch.Tensor}
    assert torch.equal(item["flow"], expected["flow"])


def test_a_crop_by_slices_is_taken(scene):
    pairs = [[planes[0] for planes in scene]]
    item = GuidedDataset(pairs, matches=False, transform=to_each(lambda planes: planes[:, 5:40, 9:50]))[0]
    assert torch.equal(item["flow"], (scene.flow * scene.visible)[0, :, 5:40, 9:50])


def test_a_flow_stays_one_through_batches_and_casts():
    flow = Flow(GRID)
    batch = default_collate([flow, flow])
    kept = [batch, batch[0], batch[1:], batch[[1, 0]], batch[0, :, :], *batch, batch.split(1)[1], flow[None]]
    kept += [torch.cat([batch, batch]), flow.float(), flow.half(), flow.double(), flow.contiguous(), flow.cpu()]
    kept += [flow.unsqueeze(0), batch[None].flatten(0, 1), torch.stack([batch, batch], 1), batch.to(torch.bfloat16)]
    kept += [flow[:, 4:20], batch[1, :, 4:20, :], *flow.chunk(2, dim=1)]
    assert {type(part) for part in (*kept, flow[..., 4:20, 4:30])} == {Flow}
    assert all((v2.RandomHorizontalFlip(1)(part)[..., 0, :, 0] == -95).all() for part in kept)
    others = [flow[0], batch[:, 0], *batch.unbind(1), torch.stack([flow, flow], 1), flow[:, ::2], batch.nan_to_num()]
    others += [flow[:1], batch[:, :, 0], batch[:, 0, :8], flow[..., 4:20:2]]
    assert {type(part) for part in others} == {torch.Tensor}


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_flow_comes_out_of_a_worker_as_one():
    (batch,) = DataLoader([Flow(GRID)] * 2, 2, num_workers=1, multiprocessing_context="fork")
    assert type(batch) is Flow


@pytest.mark.parametrize("transform", [v2.RandAugment(), v2.AutoAugment(), v2.TrivialAugmentWide(), v2.AugMix()])
def test_a_transform_of_images_alone_refuses_a_flow(scene, transform):
    with pytest.raises(TypeError, match="Flow are not supported"):
        transform(tv_tensors.Video(scene.image0), Flow(scene.flow[0]))


@pytest.mark.parametrize("transform", [None, v2.Pad(0)])
@pytest.mark.parametrize("unknown", [torch.nan, torch.inf, 1e10, -1e10])
def test_unknown_truth_is_invalid_in_any_batch(scene, unknown, transform, tmp_path):
    holed = torch.ones_like(scene.flow[0])
    holed[1, 3, 4] = unknown
    assert Flow(holed).valid.logical_not().nonzero().tolist() == [[0, 3, 4]]
    assert Flow(holed).nan_to_num().max() == 1
    pairs = [(scene.image0[0], scene.image1[0], flow) for flow in (torch.ones_like(holed), holed)]
    data = GuidedDataset(pairs, matches=False, transform=transform)
    for order in [0, 1], [1, 0]:
        batch = default_collate([data[i] for i in order])
        assert batch["valid"].logical_not().nonzero().tolist() == [[order[1], 0, 3, 4]]
        assert torch.equal(batch["flow"], batch["valid"].expand(-1, 2, -1, -1).float())
    torch.save(data[1], tmp_path / "item.pt")
    assert torch.equal(torch.load(tmp_path / "item.pt")["valid"], data[1]["valid"])


@RETURN_TYPES
def test_the_training_tools_take_tv_tensors_and_described_frames(scene, kind):
    model, mask = DeepFlow.from_preset("fast"), torch.ones_like(scene.visible)
    mask[..., :8] = False

    def results(image0, image1, flow, mask):
        labels = pseudo_labels(model, image0, image1, mask0=mask)
        start = initial_flow(image0, to_matches(scene.flow), mask0=mask)
        return [*labels, start, descriptor_loss(image0, image1, flow, mask)]

    expected = results(*scene[:3], mask)
    with tv_tensors.set_return_type(kind):
        found = results(*map(tv_tensors.Image, scene[:2]), Flow(scene.flow), tv_tensors.Mask(mask))
    assert {type(result) for result in found} == {torch.Tensor}
    assert all(map(torch.equal, found, expected))
    described = pseudo_labels(model, model.describe(scene.image0, mask), model.describe(scene.image1))
    assert all(map(torch.equal, described, expected))


def test_a_wrong_flow_is_named(scene):
    with pytest.raises(ValueError, match="channels come before H and W"):
        Flow(torch.zeros(8, 9, 2))
    with pytest.raises(ValueError, match=r"valid must have shape \(1, 64, 96\)"):
        Flow(GRID, GRID > 0)
    with pytest.warns(UserWarning, match="flow should have"), pytest.raises(ValueError, match="to have one size"):
        GuidedDataset([(scene.image0[0], scene.image1[0], GRID)], transform=v2.Pad(1))[0]
