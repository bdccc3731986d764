import pytest
import torch
from kornia.geometry import RANSAC, get_perspective_transform, transform_points, warp_perspective
from kornia.tracking import HomographyTracker

from dmtorch import DeepFlow, DeepMatching
from dmtorch.matching import KorniaMatcher


def test_it_tracks_a_plane_inside_kornias_tracker(texture):
    target = texture(96, 128, channels=1)
    corners = torch.tensor([[[0.0, 0.0], [127.0, 0.0], [127.0, 95.0], [0.0, 95.0]]])
    drift = torch.tensor([[5.0, 2.0], [2.0, 5.0], [1.0, 1.0], [4.0, 0.0]])
    torch.manual_seed(0)
    ransac = RANSAC("homography", inl_th=2.0, batch_size=128, max_iter=2)
    tracker = HomographyTracker(KorniaMatcher(), KorniaMatcher(DeepMatching(refine=True, radius=32)), ransac)
    tracker.set_target(target)
    for step in range(3):
        moved = corners + 12 + step * drift
        homography, found = tracker(warp_perspective(target, get_perspective_transform(corners, moved), (136, 168)))
        assert found
        assert (transform_points(homography[None], corners) - moved).norm(dim=2).mean() < 1


def test_batches_and_kornias_masks(shifted):
    image0, image1 = (image.expand(2, -1, -1, -1) for image in shifted(48, 64, 6, -4))
    mask = torch.ones(2, 48, 64)
    mask[1, :, 32:] = 0
    found = KorniaMatcher(DeepMatching())({"image0": image0, "image1": image1, "mask0": mask, "mask1": None, "id": 7})
    assert sorted(found) == ["batch_indexes", "confidence", "keypoints0", "keypoints1"]
    assert (found["keypoints1"] - found["keypoints0"]).median(0).values.tolist() == [6, -4]
    rightmost = [found["keypoints0"][found["batch_indexes"] == pair, 0].max() for pair in (0, 1)]
    assert rightmost[1] < 32 < rightmost[0]


def test_the_confidence_is_the_chance_that_a_match_is_right(motorcycle):
    image0, image1, flow, known = motorcycle
    found = KorniaMatcher()({"image0": image0[..., 100:400, :500], "image1": image1[..., 100:400, :500]})
    x, y = found["keypoints0"].round().long().T
    misses = (found["keypoints1"] - found["keypoints0"] - flow[0, :, y + 100, x].T).norm(dim=1)
    chance, right = (values[known[0, 0, y + 100, x]] for values in (found["confidence"], (misses < 3).float()))
    assert abs(chance.mean() - right.mean()) < 0.05
    assert right[chance < 0.3].mean() < 0.4 and right[chance > 0.9].mean() > 0.9
    assert (chance > 0.5).sum() > 0.9 * right.sum()


def test_unrelated_pictures_and_blank_ones_have_no_confident_match(motorcycle):
    picture = motorcycle[0]
    for other in picture[..., 250:450, 400:700], torch.full_like(picture[..., :99, :150], 128):
        confidence = KorniaMatcher()({"image0": picture[..., :240, :320], "image1": other})["confidence"]
        assert len(confidence) > 10 and confidence.max() < 0.5


def test_the_confidence_follows_the_range_the_masks_and_a_broadcast_image(shifted):
    image0, image1 = shifted(64, 80, 6, -4)
    mask = torch.ones(1, 64, 80, dtype=torch.bool)
    mask[:, :20, :20] = False
    expected = KorniaMatcher()({"image0": image0, "image1": image1, "mask0": mask})["confidence"]
    scaled = {"image0": (256 * image0).where(mask, torch.nan), "image1": 256 * image1.repeat(2, 1, 1, 1), "mask0": mask}
    found = KorniaMatcher(DeepMatching(refine=True, input_range=(0, 256)))(scaled)["confidence"]
    torch.testing.assert_close(found, expected.repeat(2), atol=1e-3, rtol=0)
    assert expected.median() > 0.9


def test_mistakes():
    image = torch.zeros(1, 1, 8, 8)
    with pytest.raises(TypeError, match="data must be a dictionary"):
        KorniaMatcher()(image)
    with pytest.raises(ValueError, match=r"'image0' and 'image1', got \['image0'\]"):
        KorniaMatcher()({"image0": image})
    with pytest.raises(TypeError, match=r"must be a dmtorch\.Matches"):
        KorniaMatcher(DeepFlow(matcher=None))({"image0": image, "image1": image})
