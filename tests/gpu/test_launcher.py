"""Everything launches through Triton's own compiler and launcher, and a new size or batch compiles nothing."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch

import dmtorch
from dmtorch._internal.presets import preset_names

SHAPES = (1, 3, 160, 224), (3, 3, 131, 250)


def jobs():
    """For each name, a function of two images."""

    def both_ways(preset, image0, image1):
        model = dmtorch.DeepFlow.from_preset(preset, backend="triton")
        if model.matcher is not None and dmtorch.matching.options.is_invariant(model.matcher):
            model.matcher.prune, model.matcher.max_scale, model.matcher.rotation = False, 1.5, (0, 45)
        images = image0.clone().requires_grad_(), image1.clone().requires_grad_()
        model(*images, init=image0[:, :2] if preset == "polish" else None).sum().backward()

    def tools(image0, image1):
        model = dmtorch.DeepFlow.from_preset("fast", backend="triton")
        flow, _ = dmtorch.training.pseudo_labels(model, image0, image1)
        dmtorch.flow.compose(flow, dmtorch.flow.invert(flow)[0])
        dmtorch.flow.to_matches(dmtorch.flow.resize(flow, (40, 50)))
        dmtorch.flow.splat(image0, flow)
        stream, tracker = dmtorch.video.FlowStream(model), dmtorch.video.Tracker(model)
        for frame in (image0, image1, image0, image1):
            stream(frame)
        tracker([image0, image1], torch.ones(len(image0), 5, 3))
        list(tracker.propagate([image0, image1], image0[:, :1] > 0.5))

    return {name: lambda *images, name=name: both_ways(name, *images) for name in preset_names()} | {"tools": tools}


def zeroed(make):
    return lambda *given, **named: make(*given, **named).zero_()


def main(folder):
    import driver

    counts, report = driver.install(folder), {}
    # No kernel writes its output, and torch would refuse to index with what the memory happens to hold.
    for owner, name in ((torch, "empty"), (torch, "empty_like"), (torch.Tensor, "new_empty")):
        setattr(owner, name, zeroed(getattr(owner, name)))
    warnings.simplefilter("error", RuntimeWarning)
    for shape in SHAPES:
        for name, job in jobs().items():
            before = counts()
            job(*(torch.rand(shape) for _ in range(2)))
            report.setdefault(name, []).append([new - old for new, old in zip(counts(), before, strict=True)])
    print(json.dumps(report))


@pytest.mark.slow
def test_all_launches_and_a_new_size_or_batch_compiles_nothing(tmp_path):
    report = json.loads(subprocess.check_output([sys.executable, Path(__file__), tmp_path]))
    assert sum(first[0] for first, _ in report.values()) > 80
    assert [name for name, (first, second) in report.items() if min(first[1], second[1]) < 40] == []
    assert {name: second[0] for name, (_, second) in report.items() if second[0]} == {}


if __name__ == "__main__":
    main(sys.argv[1])
