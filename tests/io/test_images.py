import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from dmtorch.io import read_image, write_image

DEEP = np.random.default_rng(0).integers(0, 65536, (6, 10, 4), np.uint16)
RGB = (DEEP[..., :3] >> 8).astype(np.uint8)


def pixels(path):
    return read_image(path)[0].permute(1, 2, 0).numpy()


def png(width, height, bits, colour, rows):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, bits, colour, 0, 0, 0))
    return (
        b"\x89PNG\r\n\x1a\n"
        + header
        + chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows)))
        + chunk(b"IEND", b"")
    )


@pytest.mark.parametrize("kind", ["PNG", "PPM", "BMP", "TIFF", "WEBP"])
def test_formats_are_told_by_content(tmp_path, kind):
    path = tmp_path / "кадр 1 画像.JPG"
    Image.fromarray(RGB).save(path, kind, lossless=True)
    assert np.array_equal(pixels(path), RGB)


def test_palette_alpha_and_grey(tmp_path):
    path, grey = tmp_path / "a.png", Image.fromarray(RGB[..., 0])
    for image, expected in (
        (Image.fromarray(RGB).quantize(64, dither=Image.Dither.NONE), RGB),
        (Image.fromarray(RGB).convert("RGBA"), RGB),
        (grey, RGB[..., :1]),
        (grey.convert("LA"), RGB[..., :1]),
        (grey.convert("RGB"), RGB[..., :1]),
    ):
        image.save(path)
        assert np.array_equal(pixels(path), expected), image.mode


@pytest.mark.parametrize(("mode", "options"), [("RGB", {"progressive": True}), ("CMYK", {})])
def test_jpeg(tmp_path, mode, options):
    Image.new("RGB", (16, 16), (200, 40, 90)).convert(mode).save(tmp_path / "a.jpg", quality=98, **options)
    assert np.abs(pixels(tmp_path / "a.jpg") - [200.0, 40, 90]).max() <= 3


@pytest.mark.parametrize(("colour", "channels"), [(0, 1), (4, 2), (2, 3), (6, 4)])
def test_16_bit_png_is_scaled(tmp_path, colour, channels):
    (tmp_path / "a.png").write_bytes(
        png(10, 6, 16, colour, [row[:, :channels].astype(">u2").tobytes() for row in DEEP])
    )
    np.testing.assert_allclose(pixels(tmp_path / "a.png") * 65535, DEEP[..., : 3 if channels > 2 else 1], atol=0.01)


@pytest.mark.parametrize("channels", [1, 3])
def test_16_bit_pnm_and_tiff(tmp_path, channels):
    samples, path = DEEP[..., :channels] >> 4, tmp_path / "a"
    binary, plain = (b"P%d\n# made by\n10 # a camera\n6\n4095\n" % (magic + channels // 3) for magic in (5, 2))
    for content in (binary + samples.astype(">u2").tobytes(), plain + " ".join(map(str, samples.flat)).encode()):
        path.write_bytes(content)
        np.testing.assert_allclose(pixels(path) * 4095, samples, atol=0.01)
    tifffile.imwrite(path, samples.squeeze())
    np.testing.assert_allclose(pixels(path) * 65535, samples, atol=0.01)


@pytest.mark.parametrize("planar", [False, True], ids=["interleaved", "planar"])
@pytest.mark.parametrize("blocks", [{}, {"rowsperstrip": 7}, {"tile": (16, 16)}], ids=str)
@pytest.mark.parametrize("coding", [{}, {"compression": "zlib", "predictor": True}], ids=["raw", "zlib"])
@pytest.mark.parametrize("byteorder", "<>")
def test_16_bit_tiff_keeps_every_bit(tmp_path, planar, blocks, coding, byteorder):
    deep = np.random.default_rng(0).integers(0, 65536, (18, 21, 4), np.uint16)
    path, ink = tmp_path / "a.tif", deep / 65535
    storage = {"planarconfig": "separate" if planar else "contig", "byteorder": byteorder} | blocks | coding
    for samples, photometric, expected in (
        (deep[..., :3], "rgb", ink[..., :3]),
        (deep, "rgb", ink[..., :3]),
        (deep, "separated", (1 - ink[..., :3]) * (1 - ink[..., 3:])),
    ):
        stored = samples.transpose(2, 0, 1) if planar else samples
        tifffile.imwrite(path, stored, photometric=photometric, extratags=[(274, "H", 1, 6)], **storage)
        np.testing.assert_allclose(pixels(path), np.rot90(expected, -1), atol=3e-7)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=r"a\.tif: cannot read"):
        read_image(path)


def test_8_and_16_bits_of_one_picture_are_the_same_floats(tmp_path):
    (tmp_path / "a.png").write_bytes(png(10, 6, 16, 2, [(row * np.uint16(257)).astype(">u2").tobytes() for row in RGB]))
    assert np.array_equal(pixels(tmp_path / "a.png"), (torch.from_numpy(RGB) / 255).numpy())


@pytest.mark.parametrize("suffix", [".png", ".tiff", ".webp"])
@pytest.mark.parametrize(("orientation", "stored"), [(2, 0), (3, 3), (4, 1), (5, 5), (6, 2), (7, 6), (8, 4)])
def test_exif_rotation(tmp_path, suffix, orientation, stored):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(RGB).transpose(Image.Transpose(stored)).save(tmp_path / f"a{suffix}", exif=exif, lossless=True)
    assert np.array_equal(pixels(tmp_path / f"a{suffix}"), RGB)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not a PNG"),
        (b"hello", "not a PNG"),
        (png(10, 6, 8, 2, [row.tobytes() for row in RGB])[:120], "truncated"),
        (b"P6 10 6 65535\n1234", "truncated"),
        (b"P6 10 6 255\n1234", "truncated|not large enough"),
        (png(12000, 12000, 8, 0, []), "above the limit"),
        (png(90000, 90000, 8, 0, []), "exceeds limit"),
    ],
    ids=range(7),
)
def test_bad_files_are_named(tmp_path, content, cause):
    (tmp_path / "bad.png").write_bytes(content)
    with pytest.raises(ValueError, match=rf"bad\.png: .*({cause})"):
        read_image(tmp_path / "bad.png")


def test_32_bit_integers_are_refused(tmp_path):
    Image.fromarray(RGB[..., 0].astype(np.int32)).save(tmp_path / "a.tif")
    with pytest.raises(ValueError, match="no standard white"):
        read_image(tmp_path / "a.tif")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.png"
    write_image(path, torch.ones(1, 1, 4, 4))
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"No space left.*a\.png"):
        write_image(path, torch.zeros(1, 1, 4, 4))
    assert list(tmp_path.iterdir()) == [path]
    assert (read_image(path) == 255).all()
