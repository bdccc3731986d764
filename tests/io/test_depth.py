"""The range of deep data is found, and the same for both frames."""

import numpy as np
import pytest
import torch

from dmtorch.io.depth import Range, Raster, find_range, to_images

PICTURE = np.random.default_rng(0).random((1, 40, 50))
PICTURE[0, 0, :10], PICTURE[0, 1, :10] = 0, 1


def stored(low, high, dtype=np.uint16, white=65535):
    values = low + (high - low) * PICTURE
    return Raster((values if np.dtype(dtype).kind == "f" else values.round()).astype(dtype), white)


@pytest.mark.parametrize("bits", [8, 10, 12, 14])
@pytest.mark.parametrize("hot", [False, True])
def test_unscaled_bits(bits, hot):
    bright, dark = stored(0, 2**bits - 1), stored(0, 2**bits / 10)
    bright.values[0, 5, 5] = 65535 if hot else 0
    (first, second), found = to_images([dark, bright])
    assert found == Range(0, 2**bits - 1, bits)
    assert first.max() == pytest.approx(0.1, abs=0.005)
    np.testing.assert_allclose(second[0, :, 6:], PICTURE[:, 6:], atol=2**-bits)


@pytest.mark.parametrize(
    ("raster", "expected"),
    [
        (stored(0, 65535), None),
        (stored(0, 20000), None),
        (stored(0, 0), None),
        (Raster(stored(0, 20).values * np.uint16(257), 65535), None),
        (stored(0, 900, white=4095), None),
        (stored(0, 1, np.float32, 1), None),
        (stored(7000, 7900), Range(7000, 7900)),
        (stored(7000, 7900, white=16383), Range(7000, 7900)),
        (stored(0, 255, np.float32, None), Range(0, 255, 8)),
        (stored(-3, 4000, np.int16, None), Range(0, 4095, 12)),
        (stored(-1000, 3000, np.int16, None), Range(-1000, 3000)),
        (stored(290, 310, np.float64, None), Range(290, 310)),
        (stored(0, 10**6, np.uint32, None), Range(0, 10**6)),
    ],
)
def test_other_ranges(raster, expected):
    assert find_range([raster]) == expected


def test_each_format_keeps_its_scale_in_a_mixed_pair():
    plain = stored(0, 255, np.uint8, 255)
    for pair in ([plain, stored(0, 4095)], [stored(0, 1023, white=1023), stored(0, 4095)]):
        first, second = to_images(pair)[0]
        torch.testing.assert_close(first / 255 if first.dtype == torch.uint8 else first, second, atol=0.003, rtol=0)


def test_a_given_range_is_obeyed():
    plain = stored(0, 255, np.uint8, 255)
    (first, second), found = to_images([plain, stored(100, 1100)], (100, 2100))
    assert (found, first.dtype, second.min(), second.max()) == (None, torch.uint8, 0, 0.5)
    assert to_images([plain], (0, 51))[0][0].unique()[1] == pytest.approx(1 / 51)
