"""Opens the video stream of one local file. Everything that reads a video starts here."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dmtorch._internal import limits
from dmtorch.io.containers import ends_early

# These of FFmpeg's formats read other files or addresses, run scripts, or draw a text.
_REFUSED = {"concat", "dash", "hls", "image2", "imf", "rtp", "rtsp", "sap", "sdp", "vobsub"}
_REFUSED |= {"avisynth", "vapoursynth", "tty"}
_PLAYLISTS = b"#EXTM3U", b"ffconcat", b"<MPD", b"[playlist]"
_PICTURE_CODECS = "bmp", "mjpeg", "png"


def pyav(path: Path) -> Any:
    """The module `av`, which reading or writing `path` needs."""
    try:
        import av
    except ImportError:
        raise RuntimeError(f"{path}: a video needs PyAV; install it with `pip install av`") from None
    if int(av.__version__.partition(".")[0]) < 17:
        raise RuntimeError(f"{path}: PyAV {av.__version__} gets colours wrong; upgrade it with `pip install -U av`")
    return av


def open_video(path: Path) -> Any:
    """PyAV's stream of the file's video, and not of its cover or a preview. The caller closes its `container`."""
    av = pyav(path)
    bounds = {"max_pixels": str(limits.PIXELS.most * 17 // 16)}  # FFmpeg counts the padding of the rows too.
    allowed = {"format_whitelist": ",".join(av.formats_available - _REFUSED), "protocol_whitelist": "file"}
    with suppress(av.FFmpegError):
        # In a relative name, FFmpeg would take what stands before a colon for a protocol.
        container = av.open(str(path.resolve()), container_options=allowed, metadata_errors="replace")
        stills = av.stream.Disposition.attached_pic | av.stream.Disposition.timed_thumbnails
        videos = [video for video in container.streams.video if video.codec_context and not video.disposition & stills]
        try:
            if videos:
                stream = max(videos, key=_merit)
                limits.PIXELS.check(stream.width * stream.height, path)
                limits.FRAMES.check(stream.frames, path)
                stream.codec_context.options = bounds  # For a stream whose frames grow.
                return stream
        except ValueError:
            container.close()
            raise
        container.close()
    with path.open("rb") as file:
        head = file.read(512)
    if head[4:8] == b"ftyp" and ends_early(path, "mov"):
        raise ValueError(f"{path}: the video is cut off before its index, so no frame can be read")
    if any(mark in head for mark in _PLAYLISTS):
        raise ValueError(
            f"{path}: is a playlist, which points to other files; give one of those, or join them into one"
        )
    raise ValueError(f"{path}: not a video, a stack of images, a list of pairs or a folder")


def _merit(stream: Any) -> tuple[bool, bool, int]:
    return stream.frames != 1, stream.codec_context.name not in _PICTURE_CODECS, stream.width * stream.height


def demux(stream: Any) -> Iterator[Any]:
    """The stream's packets from its container's position on, as far as they can be read."""
    from av import FFmpegError

    # PyAV cannot flush a stream that appeared after the header, which it tries last of all.
    with suppress(FFmpegError, IndexError):
        yield from (packet for packet in stream.container.demux(stream) if packet.size)
