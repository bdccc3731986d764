"""The modules behave as a PyTorch user expects."""

import copy
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from dmtorch import DeepFlow, DeepMatching
from dmtorch.training import descriptor_loss

SHORT = {"ratio": 0.6, "reweightings": 1, "sweeps": 4}
LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


def learned_matcher(**options):
    torch.manual_seed(0)
    descriptor = nn.Conv2d(3, 6, 3, padding=1, padding_mode="replicate")
    return DeepMatching(descriptor=descriptor, power=nn.Parameter(torch.tensor(1.4)), **options)


@pytest.fixture(scope="module")
def images(scene):
    return [(255 * images[:2]).byte() / 255 for images in scene[:2]]


@pytest.mark.parametrize(
    "options", [{}, {"search": "guided"}, {"radius": 30}, {"prototypes": 50}, {"rotation": (0, 45)}], ids=str
)
def test_scores_carry_gradients(images, options, assert_same):
    matcher, tracked = learned_matcher(**options), [image.clone().requires_grad_() for image in images]
    matches = matcher(*tracked)
    matches.scores.mean().backward()
    for tensor in (*tracked, *matcher.parameters()):
        assert tensor.grad.isfinite().all()
        assert tensor.grad.abs().max() > 0

    torch.optim.Adam(matcher.descriptor.parameters(), 2e-3, maximize=True).step()
    with torch.no_grad():
        assert matcher(*images).scores.mean() > matches.scores.mean()
        assert_same(learned_matcher(**options)(*images), matches)


def test_the_papers_descriptor_passes_gradients_to_the_images(images):
    gradients = []
    for backend in ("numba", "torch"):
        image0 = images[0].clone().requires_grad_()
        gradients += torch.autograd.grad(DeepMatching(backend=backend)(image0, images[1]).scores.sum(), image0)
    assert 0 <= (gradients[0] - gradients[1]).norm() < 0.05 * gradients[1].norm()


def test_a_loss_on_the_flow_reaches_the_descriptor(images):
    model = DeepFlow(matcher=learned_matcher(refine=True), **SHORT)
    model(*images).square().mean().backward()
    assert 0 < model.matcher.descriptor.weight.grad.norm() < torch.inf


def test_descriptor_loss_trains_a_descriptor(shifted):
    torch.manual_seed(0)
    descriptor = torch.nn.Conv2d(3, 8, 5, padding=2, padding_mode="replicate")
    optimizer, flow = torch.optim.Adam(descriptor.parameters(), 0.02), torch.full((1, 2, 48, 64), 6.0)

    def loss(seed):
        image0, image1 = shifted(48, 64, 6, 6, seed)
        return descriptor_loss(descriptor(image0), descriptor(0.7 * image1), flow)

    before = loss(0)
    for seed in range(1, 31):
        optimizer.zero_grad()
        loss(seed).backward()
        optimizer.step()
    assert loss(0) < 0.7 * before


def test_descriptor_loss_is_lowest_at_the_true_flow(shifted):
    image0, image1 = (image - 0.5 for image in shifted(48, 64, 6, -4))
    flow = torch.tensor([6.0, -4])[None, :, None, None].expand(1, 2, 48, 64)
    losses = [descriptor_loss(image0, image1, flow + error, patches=30) for error in (0, 1, -1, 8)]
    assert losses[0] < min(losses[1:3]) < losses[3]
    assert descriptor_loss(image0, image1, flow, torch.zeros(1, 1, 48, 64, dtype=torch.bool)) == 0


def test_state_dict_copying_and_pickling(images):
    def build():
        return DeepFlow(matcher=learned_matcher(), gamma=nn.Parameter(torch.tensor(0.7)), **SHORT)

    model, loaded = build(), build()
    # These names are a stored format.
    assert list(model.state_dict()) == [
        "matcher.descriptor.weight",
        "matcher.descriptor.bias",
        "matcher.pyramid.rectification.power",
        "solver.gamma",
    ]
    assert not DeepFlow().state_dict()
    for parameter in model.parameters():
        parameter.data *= 1.1
    loaded.load_state_dict(model.state_dict())
    expected = model(*images)
    for other in (
        loaded,
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model).to("cpu").eval(),
    ):
        assert torch.equal(other(*images), expected)
    assert all(parameter.is_meta for parameter in model.to("meta").parameters())


@pytest.mark.parametrize("preset", ["default", "accurate"])
def test_contexts_and_layouts_change_nothing(images, preset):
    model = DeepFlow.from_preset(preset, **SHORT)
    expected = model(*images)
    with torch.inference_mode():
        assert torch.equal(model(*(image.clone() for image in images)), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(model(*images), expected)
    assert torch.equal(
        model.half()(images[0].contiguous(memory_format=torch.channels_last), images[1].mT.contiguous().mT), expected
    )
    for dtype in (torch.float16, torch.bfloat16):
        rounded = [image.to(dtype) for image in images]
        assert torch.equal(model(*rounded), model(*(image.float() for image in rounded)))


def test_inputs_are_left_alone(images):
    grey = [image[:, :1].clone() for image in images]
    DeepFlow.from_preset("accurate", **SHORT)(*grey)
    assert all(torch.equal(a, b[:, :1]) for a, b in zip(grey, images, strict=True))


def test_learned_descriptor_under_autocast(images):
    matcher = learned_matcher(refine=True)
    with torch.autocast("cpu", torch.bfloat16):
        matches = matcher(*images)
    assert matches.scores.dtype == matches.keypoints1.dtype == torch.float32
    (matches.scores.sum() + matches.keypoints1.sum()).backward()
    assert matcher.descriptor.weight.grad.isfinite().all()


def test_an_empty_batch(images):
    empty = [image[:0] for image in images]
    assert DeepMatching()(*empty).keypoints1.shape == (0, 12 * 16, 2)
    assert DeepFlow()(*empty).shape == (0, 2, 96, 128)


def test_threads_share_one_module_at_several_sizes(images):
    model = DeepFlow(**SHORT)
    crops = [[image[..., : 96 - 9 * i, : 128 - 7 * i] for image in images] for i in range(4)]
    expected = [model(*crop) for crop in crops]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(lambda crop: model(*crop), 3 * crops), 3 * expected))


def test_global_state_is_left_alone(images):
    def state():
        flags = torch.get_num_threads(), torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32
        return torch.get_rng_state().tolist(), flags

    before = state()
    DeepFlow(matcher=DeepMatching(prototypes=20), **SHORT)(*images)
    assert state() == before


@pytest.mark.parametrize("options", [{}, {"search": "guided", "refine": True}, {"prototypes": 9}], ids=str)
@pytest.mark.slow
def test_matcher_compiles_without_a_break(images, options, assert_same):
    torch._dynamo.reset()
    matcher, crops = learned_matcher(**options), [image[..., :32, :48] for image in images]
    got, expected = torch.compile(matcher, fullgraph=True, backend="aot_eager")(*crops), matcher(*crops)
    assert_same(got, expected)
    parameters = list(matcher.parameters())
    torch.testing.assert_close(*(torch.autograd.grad(m.scores.sum(), parameters) for m in (got, expected)))


@pytest.mark.parametrize(("preset", "compiler"), [("default", "inductor"), ("accurate", "eager")])
@pytest.mark.slow
def test_flow_compiles_without_a_break(images, preset, compiler):
    torch._dynamo.reset()
    model, crops = DeepFlow.from_preset(preset, min_size=12, **SHORT), [image[:1, :, :24, :28] for image in images]
    flow = torch.compile(model, fullgraph=True, backend=compiler)(*crops)
    torch.testing.assert_close(flow, model(*crops), atol=1e-2, rtol=0)


@pytest.mark.slow
def test_a_compiled_module_takes_a_second_size(images, assert_same):
    torch._dynamo.reset()
    compiled = torch.compile(DeepMatching(), fullgraph=True, backend="eager")
    for height, width in ((24, 32), (40, 24)):
        crops = [image[..., :height, :width] for image in images]
        assert_same(compiled(*crops), DeepMatching()(*crops))


@pytest.mark.slow
def test_distributed_data_parallel(tmp_path):
    script = tmp_path / "train.py"
    script.write_text("""
import sys, torch, dmtorch
from dmtorch.evaluation import random_scenes
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", init_method=f"file://{sys.argv[2]}", rank=rank, world_size=2)
torch.manual_seed(0)
matcher = dmtorch.DeepMatching(descriptor=torch.nn.Conv2d(3, 4, 1), power=torch.nn.Parameter(torch.tensor(1.4)))
scenes = [random_scenes(1, (32, 40), motion=4, seed=seed)[:2] for seed in range(2)]
expected = torch.autograd.grad(sum(matcher(*scene).scores.mean() for scene in scenes) / 2, list(matcher.parameters()))
parallel = torch.nn.parallel.DistributedDataParallel(matcher)
for _ in range(2):
    parallel.zero_grad()
    parallel(*scenes[rank]).scores.mean().backward()
    torch.testing.assert_close(tuple(p.grad for p in matcher.parameters()), expected)
torch.distributed.destroy_process_group()
""")
    ranks = [
        subprocess.Popen([sys.executable, script, str(rank), tmp_path / "store"], env=LOOPBACK) for rank in range(2)
    ]
    assert [rank.wait(240) for rank in ranks] == [0, 0]
