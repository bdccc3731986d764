import struct
import sys
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from dmtorch.io import read_image, write_image
from dmtorch.io.images import read_raster

DEEP = np.random.default_rng(0).integers(0, 65536, (6, 10, 4), np.uint16)
RGB = (DEEP[..., :3] >> 8).astype(np.uint8)


def pixels(path):
    return read_image(path)[0].permute(1, 2, 0).numpy()


def on_grey(values):
    """Samples (H, W, C) in [0, 1], of which a second or a fourth is alpha."""
    return values if values.shape[2] % 2 else values[..., :-1] * values[..., -1:] + (1 - values[..., -1:]) / 2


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


@pytest.mark.parametrize("kind", ["PNG", "PPM", "BMP", "TIFF", "WEBP", "GIF", "TGA"])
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
    np.testing.assert_allclose(
        pixels(tmp_path / "a.png") * 65535, on_grey(DEEP[..., :channels] / 65535) * 65535, atol=0.51
    )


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
        (deep, "rgb", on_grey(ink)),
        (deep, "separated", (1 - ink[..., :3]) * (1 - ink[..., 3:])),
    ):
        rounding = 0.5 / 65535 * (samples is deep and photometric == "rgb")
        stored = samples.transpose(2, 0, 1) if planar else samples
        tifffile.imwrite(path, stored, photometric=photometric, extratags=[(274, "H", 1, 6)], **storage)
        np.testing.assert_allclose(pixels(path), np.rot90(expected, -1), atol=3e-7 + rounding)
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
        (png(90000, 90000, 8, 0, []), "8,100,000,000 pixels is above the limit of 134,217,728"),
    ],
    ids=range(7),
)
@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
def test_bad_files_are_named(tmp_path, content, cause):
    (tmp_path / "bad.png").write_bytes(content)
    with pytest.raises(ValueError, match=rf"bad\.png: .*({cause})"):
        read_image(tmp_path / "bad.png")


def test_32_bit_integers_are_refused(tmp_path):
    Image.fromarray(RGB[..., 0].astype(np.int32)).save(tmp_path / "a.tif")
    with pytest.raises(ValueError, match="no standard white"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_float_tiff(tmp_path, dtype, channels):
    values = (DEEP[..., :channels] / 65535).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", values.squeeze(), photometric="rgb" if channels > 1 else "minisblack")
    rounding = 2 * max(np.finfo(dtype).eps, np.finfo(np.float32).eps) * (channels == 4)
    np.testing.assert_allclose(pixels(tmp_path / "a.tif"), on_grey(values).astype(np.float32), rtol=0, atol=rounding)


def test_floats_of_another_scale_are_kept_for_the_commands(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.float32([[280, 300.5]]))
    assert read_raster(path).values.tolist() == [[[280, 300.5]]]
    with pytest.raises(ValueError, match=r"from 280 to 300\.5, have no standard white"):
        read_image(path)
    tifffile.imwrite(path, np.float32([[0, np.nan]]))
    with pytest.raises(ValueError, match=r"a\.tif: .*holds NaN"):
        read_image(path)


def packed_tiff(samples, bits, photometric):
    """Written by hand, with each row padded to whole bytes."""
    height, width, channels = samples.shape
    rows = np.unpackbits(samples.astype(">u2").view(np.uint8).reshape(height, -1, 2), axis=2)[..., 16 - bits :]
    body = np.packbits(rows.reshape(height, -1), axis=1).tobytes()
    tags = {256: width, 257: height, 258: bits, 259: 1, 262: photometric, 273: 8, 277: channels, 278: height}
    entries = b"".join(struct.pack("<HHIHH", tag, 3, 1, n, 0) for tag, n in (tags | {279: len(body)}).items())
    return b"II*\0" + struct.pack("<I", 8 + len(body)) + body + struct.pack("<H", 9) + entries + bytes(4)


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
@pytest.mark.parametrize(("photometric", "channels"), [(0, 1), (1, 1), (2, 3)], ids=["white is 0", "grey", "rgb"])
def test_tiff_of_any_depth(tmp_path, bits, photometric, channels):
    samples = DEEP[:, :9, :channels] >> (16 - bits)
    content = packed_tiff(samples.byteswap() if bits == 16 else samples, bits, photometric)
    (tmp_path / "a.tif").write_bytes(content)
    expected = samples / (2**bits - 1)
    np.testing.assert_allclose(pixels(tmp_path / "a.tif"), expected if photometric else 1 - expected, atol=1e-7)


@pytest.mark.parametrize("alpha", ["unassalpha", "assocalpha"])
@pytest.mark.parametrize("samples", [DEEP[..., :2], RGB[..., :2]], ids=["16", "8"])
def test_grey_tiff_with_alpha(tmp_path, samples, alpha):
    white, stored = np.iinfo(samples.dtype).max, samples.copy()
    if alpha == "assocalpha":
        stored[..., 0] = (samples[..., 0] * (samples[..., 1] / white)).round()
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="minisblack", extrasamples=[alpha], compression="lzw")
    expected = on_grey(samples / white)[..., 0] * white
    np.testing.assert_allclose(read_raster(tmp_path / "a.tif").values[0], expected, atol=2)


@pytest.mark.parametrize("ink", [(0, 0, 0), (255, 255, 255), (128, 128, 128), (100, 100, 100), (255, 0, 128)], ids=str)
@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP", "GIF", "TGA", "16-bit"])
def test_ink_of_any_colour_shows_on_a_clear_sheet(tmp_path, ink, kind):
    drawn = RGB[..., 0] > 128
    sheet = np.dstack([np.full(RGB.shape, ink), 255 * drawn]).astype(np.uint8)
    if kind == "16-bit":
        (tmp_path / "a").write_bytes(png(10, 6, 16, 6, [row.repeat(2).tobytes() for row in sheet]))
    else:
        Image.fromarray(sheet).save(tmp_path / "a", kind, lossless=True)
    found = pixels(tmp_path / "a") * (255 if kind == "16-bit" else 1)
    assert (found[drawn].round() == ink).all()
    assert abs(found[~drawn].mean(1) - np.mean(ink)).min() >= 32


@pytest.mark.parametrize("kind", ["AVIF", "HEIF"])
def test_avif_and_heic(tmp_path, kind):
    picture = Image.new("RGB", (32, 16), (200, 40, 90))
    if kind == "HEIF":
        pytest.importorskip("pillow_heif").from_pillow(picture).save(tmp_path / "a", quality=95)
    else:
        picture.save(tmp_path / "a", kind, quality=95)
    assert pixels(tmp_path / "a").shape == (16, 32, 3)
    assert np.abs(pixels(tmp_path / "a") - [200.0, 40, 90]).max() <= 3


def test_heic_without_its_package(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    (tmp_path / "a.heic").write_bytes(b"\0\0\0\x18ftypheic" + bytes(60))
    with pytest.raises(ValueError, match="pip install pillow-heif"):
        read_image(tmp_path / "a.heic")


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.gif"])
def test_only_the_first_of_several_frames_is_not_read_in_silence(tmp_path, name):
    Image.fromarray(RGB).save(tmp_path / name, save_all=True, append_images=[Image.fromarray(RGB[::-1])])
    with pytest.warns(UserWarning, match="only the first of its 2 frames"):
        assert np.array_equal(pixels(tmp_path / name), RGB)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["a.tif", "a.mpo"])
def test_a_thumbnail_is_no_frame(tmp_path, name):
    Image.fromarray(RGB).save(tmp_path / name, save_all=True, append_images=[Image.fromarray(RGB[::2, ::2])])
    assert pixels(tmp_path / name).shape == RGB.shape


def test_reading_never_touches_the_warning_filters(tmp_path, monkeypatch):
    """They belong to the whole process, so even a change that is undone reaches other threads."""
    Image.fromarray(RGB).save(tmp_path / "a.png")
    before, seen, opener = list(warnings.filters), [], Image.open
    monkeypatch.setattr(Image, "open", lambda *a, **k: seen.append(list(warnings.filters)) or opener(*a, **k))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(read_image, [tmp_path / "a.png"] * 20))
    assert [*seen, warnings.filters] == [before] * 21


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


@pytest.mark.parametrize("channels", [2, 4, 5])
def test_other_channels_are_not_written_as_alpha(tmp_path, channels):
    with pytest.raises(ValueError, match="1 or 3 channels"):
        write_image(tmp_path / "image.png", torch.zeros(1, channels, 8, 8))
