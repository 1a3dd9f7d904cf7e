"""What a network for any image needs to see, beyond photographs and blended scenes."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Variety:
    """Shares, from 0 to 1, of further kinds of example. They need images, drawings and materials.

    Args:
        subjects: Of the photographs, those that give way to soft and dark views, close-ups of
            materials, pages, skies and fixed patterns.
        lettering: Of the drawings in scenes, those that are text and thin lines. Under a regular
            pattern the share is three times as high.
        photographic: Of the same, those that are calm parts of photographs, such as faces.
        overlaid: Of the scenes, those whose texture is moiré, canvas or a halftone screen.
        patterns: Of all crops, those that the method is to split with `pattern=True`. They are
            whole pictures, and most lie under such a pattern.
        noiseless: Of the crops with a known cartoon, those that are spared the noise.
        bystanders: Of the crops without a mask or a blur, those that get a border, a caption or a
            lamp, or that are grey or lack a channel although stored in colour.
        trimmed: Of the batches, those that lose up to a third of their rows and columns, so that
            a network also meets sizes that it has to pad.
        shots: Of the photographs, those that are enlarged until they are as soft as a sensor's own
            pixels. They get a camera's or a microscope's noise in place of one of `noises`.
        specimens: Of the same, those that give way to bright cells or layers on a dim ground. They
            get speckle, plain or in the logarithm.
        detailed: Of the same, those that are reduced by up to three, and so are full of detail.
        textures: Of the same, those that give way to a fine, bold texture, often without noise.
        highlights: Of the same, those that are overexposed or get lamps or stars. They get faint
            noise, and are clipped at white after the blur. `TrainingModule` then needs `white=1`.
        softened: Of the scenes from drawings, those whose outlines are as soft as a scan's.
        taught: Of the scenes, those that are photographs, with the shipped network's cartoon.
        striped: Of the scenes, those whose texture is a sensor's stripes and its fixed grain.

    Example:
        >>> rl.training.Variety(lettering=0.2).patterns
        0.0
    """

    subjects: float = 0.0
    lettering: float = 0.0
    photographic: float = 0.0
    overlaid: float = 0.0
    patterns: float = 0.0
    noiseless: float = 0.0
    bystanders: float = 0.0
    trimmed: float = 0.0
    shots: float = 0.0
    specimens: float = 0.0
    softened: float = 0.0
    taught: float = 0.0
    detailed: float = 0.0
    textures: float = 0.0
    highlights: float = 0.0
    striped: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            if not 0 <= (share := getattr(self, field.name)) <= 1:
                raise ValueError(f"variety.{field.name} is a share, from 0 to 1; got {share}")
