"""GuidedDataset takes what data sets really return."""

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import datasets, tv_tensors
from torchvision.io import decode_image
from torchvision.transforms import v2

from dmtorch import DeepMatching
from dmtorch.io import read_image, write_flow, write_image
from dmtorch.training import Flow, GuidedDataset

HEIGHT, WIDTH = 24, 32
GENERATOR = torch.Generator().manual_seed(0)
IMAGE = torch.randint(256, (3, HEIGHT, WIDTH), generator=GENERATOR, dtype=torch.uint8)
FLOW = torch.randint(-640, 640, (2, HEIGHT, WIDTH), generator=GENERATOR) / 64
VALID = torch.rand(1, HEIGHT, WIDTH, generator=GENERATOR) < 0.7
LAYOUTS = {  # The images, and the flow.
    "Sintel": ("Sintel/training/clean/a/frame_000{}.png", "Sintel/training/flow/a/frame_000{}.flo"),
    "KittiFlow": ("KittiFlow/training/image_2/000000_1{}.png", "KittiFlow/training/flow_occ/000000_1{}.png"),
    "FlyingChairs": ("FlyingChairs/data/00001_img{}.ppm", "FlyingChairs/data/00001_flow.flo"),
    "FlyingThings3D": (
        "FlyingThings3D/frames_cleanpass/TRAIN/A/0000/left/000{}.png",
        "FlyingThings3D/optical_flow/TRAIN/A/0000/into_future/left/000{}.pfm",
    ),
    "HD1K": ("hd1k/hd1k_input/image_2/000000_000{}.png", "hd1k/hd1k_flow_gt/flow_occ/000000_000{}.png"),
}
FLOATS = [v2.ToImage(), v2.ToDtype(torch.float32, scale=True)]
TRANSFORMS = {
    "none": (None, None),
    "PILToTensor": (v2.PILToTensor(), None),
    "ToImage": (v2.ToImage(), None),
    "ToDtype": (v2.Compose([*FLOATS, v2.ToPureTensor()]), None),
    "Normalize": (lambda a, b, *rest: (*v2.Compose([*FLOATS, v2.Normalize([0.5], [0.5])])(a, b), *rest), (-1, 1)),
}


def item_of(*sample, **options):
    return GuidedDataset([sample], **options)[0]


def last(planes):
    return planes.permute(1, 2, 0).numpy()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("torchvision")
    for name, patterns in LAYOUTS.items():
        for frame in (0, 1):
            image, flow = (root / pattern.format(frame) for pattern in patterns)
            image.parent.mkdir(parents=True, exist_ok=True)
            flow.parent.mkdir(parents=True, exist_ok=True)
            write_image(image, IMAGE[None])
            write_flow(flow, FLOW[None], VALID[None] if name in ("KittiFlow", "HD1K") else None)
    (root / "FlyingChairs/FlyingChairs_train_val.txt").write_text("1\n1\n")
    return root


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", LAYOUTS)
def test_torchvisions_data_sets_and_transforms(folder, name, transform):
    transforms, input_range = TRANSFORMS[transform]
    pairs = getattr(datasets, name)(folder, transforms=transforms)
    item = GuidedDataset(pairs, matcher=DeepMatching(input_range=input_range))[0]
    assert all(type(value) is torch.Tensor for value in item.values())
    assert item["image0"].shape == IMAGE.shape
    assert ("valid" in item) == (name in ("KittiFlow", "HD1K"))
    valid = item.get("valid", VALID)
    assert torch.equal(valid, VALID)
    assert torch.equal(item["flow"] * valid, FLOW * valid)
    torch.testing.assert_close(item["match_channels"], item_of(IMAGE, IMAGE)["match_channels"], atol=1e-3, rtol=0)


def test_a_split_without_flow(folder):
    pairs = datasets.KittiFlow(folder, loader=decode_image)
    pairs._flow_list = []
    assert sorted(GuidedDataset(pairs)[0]) == ["image0", "image1", "initial_flow", "match_channels"]


def test_a_crop_has_to_reach_the_flow(folder):
    def crop(image0, image1, flow, valid):
        return v2.CenterCrop(16)(image0, image1, *(tv_tensors.Mask(torch.from_numpy(x)) for x in (flow, valid)))

    item = GuidedDataset(datasets.KittiFlow(folder, transforms=crop))[0]
    assert torch.equal(item["flow"] * item["valid"], (FLOW * VALID)[:, 4:20, 8:24])
    for careless in (v2.CenterCrop(16), v2.Compose([v2.ToImage(), v2.CenterCrop(16)])):
        with pytest.warns(UserWarning, match=r"(flow|valid) should have shape \(., 16, 16\).*transform="):
            GuidedDataset(datasets.KittiFlow(folder, transforms=careless))[0]


@pytest.mark.parametrize(
    ("given", "flow", "message"),
    [
        (FLOW[:, ::4, ::4], FLOW[:, ::4, ::4], r"flow should have shape .* but has \(2, 6, 8\)"),
        (last(FLOW[:, ::4, ::4]), FLOW[:, ::4, ::4], r"but has \(6, 8, 2\)"),
        (FLOW[0], FLOW[:1], r"but has \(24, 32\)"),
    ],
)
def test_an_odd_flow_passes_through_with_a_warning(given, flow, message):
    with pytest.warns(UserWarning, match=f"{message}|valid should have"):
        item = item_of(IMAGE, IMAGE, given, flow[0] > 0)
    with pytest.warns(UserWarning, match=message):
        assert torch.equal(item_of(IMAGE, IMAGE, given)["flow"], flow)
    assert torch.equal(item["valid"], flow[:1] > 0)


@pytest.mark.parametrize("flow", [IMAGE[:2], IMAGE[:2].numpy().astype(np.uint16)])
def test_an_unsigned_flow_is_refused(flow):
    with pytest.raises(TypeError, match="cannot point left or up"):
        item_of(IMAGE, IMAGE, flow)


def test_the_gaps_of_a_flow_tensor_become_its_mask():
    item = item_of(IMAGE, IMAGE, Flow(FLOW, VALID))
    assert torch.equal(item["flow"], FLOW * VALID)
    assert torch.equal(item["valid"], VALID)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "form",
    [
        last,
        torch.Tensor.numpy,
        lambda planes: planes.permute(1, 2, 0),
        lambda planes: last(planes.flip(1, 2))[::-1, ::-1],
        lambda planes: read_only(last(planes)),
        lambda planes: np.asfortranarray(last(planes)),
        lambda planes: last(planes).astype(last(planes).dtype.newbyteorder(">")),
    ],
    ids=["channels last", "channels first", "tensor", "flipped", "read-only", "Fortran", "big-endian"],
)
def test_layouts_of_arrays(form):
    item = item_of(*map(form, (IMAGE, IMAGE, FLOW, VALID)))
    for name, expected in (("image0", IMAGE), ("flow", FLOW), ("valid", VALID)):
        assert torch.equal(item[name], expected)


def test_alpha_is_composited_as_in_a_file(tmp_path):
    opaque, faded = (last(torch.cat([IMAGE, extra])) for extra in (torch.full_like(IMAGE[:1], 255), IMAGE[:1]))
    for picture in (opaque, Image.fromarray(opaque)):
        assert torch.equal(item_of(picture, picture)["image0"], IMAGE)
    (picture := Image.fromarray(faded)).save(tmp_path / "a.png")
    assert torch.equal(item_of(picture, picture)["image0"], read_image(tmp_path / "a.png")[0])
    with pytest.warns(UserWarning, match="as alpha; to keep them all"):
        assert torch.equal(item_of(faded, faded)["image0"], read_image(tmp_path / "a.png")[0])


@pytest.mark.parametrize("channels", [2, 4, 6])
def test_what_is_no_picture_keeps_its_channels(channels):
    planes = IMAGE.repeat(2, 1, 1)[:channels]
    for whole in (planes, planes.numpy(), torch.from_numpy(last(planes)), *[last(planes)] * (channels > 4)):
        assert torch.equal(item_of(whole, whole)["image0"], planes)


def test_a_bilevel_picture_is_rgb():
    picture = Image.fromarray(last(IMAGE)).convert("1")
    assert item_of(picture, picture)["image0"].shape == IMAGE.shape


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ({"image0": IMAGE, "image1": IMAGE, "mask1": VALID[:, 1:]}, "mask1 should have shape"),
        (("a.png", "b.png"), "image0 must be a tensor, an array of numbers or a PIL image, got str"),
        ((IMAGE[None], IMAGE), r"image0 must have shape \(C, H, W\)"),
        ({"left": IMAGE}, r"got the keys \['left'\]"),
    ],
)
def test_a_wrong_item_is_named(sample, message):
    with pytest.raises((TypeError, ValueError), match=message):
        GuidedDataset([sample])[0]
