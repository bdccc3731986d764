"""Images, videos, flow files and match files. Readers return a batch of one, ready for the modules."""

from dmtorch.io.flow import read_flow, write_flow
from dmtorch.io.images import read_image, write_image
from dmtorch.io.matches import read_matches, write_matches
from dmtorch.io.sources import read_frames

__all__ = ["read_flow", "read_frames", "read_image", "read_matches", "write_flow", "write_image", "write_matches"]
