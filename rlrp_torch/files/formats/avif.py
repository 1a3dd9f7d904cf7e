"""AVIF. Pillow reads the header, but reduces 10 and 12 bits to 8, so libavif decodes the pixels."""

from pathlib import Path

import imagecodecs

from rlrp_torch.files.formats import pillow
from rlrp_torch.files.pages import Pages, on_demand
from rlrp_torch.files.picture import Limits, Picture

# In the third byte of the codec's configuration.
_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20


def read(path: Path, name: str, limits: Limits) -> Pages:
    with pillow.open_header(path, name, limits) as image:
        content = path.read_bytes()
        flags = content[content.index(b"av1C") + 6]
        details = pillow.carried(image)
        if flags & _HIGH_DEPTH:
            details["white"] = 4095 if flags & _TWELVE_BITS else 1023
        shape = (pillow.frame_count(image), image.height, image.width, -1)
    stack = imagecodecs.avif_decode(content).reshape(shape)
    return on_demand(len(stack), lambda index: Picture.from_samples(stack[index], **details))
