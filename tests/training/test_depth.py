"""`GuidedDataset` finds the range of 16-bit images."""

import numpy as np
import pytest
import torch
from PIL import Image

from dmtorch import DeepMatching
from dmtorch.training import GuidedDataset

FORMS = {
    "arrays": lambda values: values,
    "pictures": Image.fromarray,
    "32-bit pictures": lambda values: Image.fromarray(values.astype(np.int32)),
    "from read_image": lambda values: torch.from_numpy(values / np.float32(65535))[None],
}


@pytest.fixture(scope="module")
def counts(shifted):
    return [(image[0, 0] * 1023).round().numpy().astype(np.uint16) for image in shifted(48, 64, 8, 4)]


@pytest.mark.parametrize("form", FORMS)
def test_unscaled_bits_give_the_matches_of_scaled_ones(counts, form):
    expected = GuidedDataset([[values / np.float32(1023) for values in counts]])[0]
    with pytest.warns(UserWarning, match="as 10-bit data") as said:
        data = GuidedDataset([list(map(FORMS[form], counts))] * 2)
        item, _ = data[0], data[1]
    assert len(said) == 1
    assert all(torch.equal(item[name], expected[name]) for name in ("match_channels", "initial_flow"))


def test_masked_values_do_not_count(counts):
    usable = np.arange(64) < np.full((48, 1), 56)
    images = {f"image{i}": np.where(usable, values, 65535).astype(np.uint16) for i, values in enumerate(counts)}
    with pytest.warns(UserWarning, match="as 10-bit data"):
        GuidedDataset([images | {"mask0": usable, "mask1": usable}])[0]


@pytest.mark.filterwarnings("error")
def test_a_declared_range_and_dark_8_bit_data_are_left_alone(counts):
    declared = GuidedDataset([counts], matcher=DeepMatching(input_range=(0, 2046)))[0]
    halved = GuidedDataset([[values / np.float32(2046) for values in counts]])[0]
    assert torch.equal(declared["match_channels"], halved["match_channels"])
    dark = [(values // 20).astype(np.uint8) for values in counts]
    plain, floats = (GuidedDataset([pair])[0] for pair in (dark, [values / np.float32(255) for values in dark]))
    torch.testing.assert_close(plain["match_channels"], floats["match_channels"])
