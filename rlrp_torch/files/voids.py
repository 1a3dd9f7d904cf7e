"""Voids that a file marks by a value, without a tag that says so."""

from rlrp_torch._support.warning import warn_caller
from rlrp_torch.files.picture import FLOAT_BITS, Picture

# Those of GIS programs, of climate models and of netCDF.
_USUAL = (-999, -9999, -32767, -32768, -99999, -3.4e38, 3.4e38, 1e20, 9.969209968386869e36)
_LEAST_GAP = 0.02  # To the nearest measurement, as a share of the value.


def with_nodata(page: Picture, nodata: float | None) -> Picture:
    """The page with voids at `nodata`, or else at a usual value that lies far from all others."""
    if nodata is not None:
        return page.with_nodata(nodata)
    if page.nodata is not None or page.bits != FLOAT_BITS:
        return page
    low, high = (float(end) * page.written_white for end in page.pixels.aminmax())
    if low > -990 and high < 1e19:  # Not with NaN, which hides the ends.
        return page
    for value in _USUAL:
        held = page.holding(value) & page.pixels.isfinite()
        if count := int(held.count_nonzero()):
            level = page.pixels[held][0]
            # The fewer pixels have the value, the more likely it is an outlier's.
            near = (page.pixels - level).abs() < level.abs() * max(0.5 / count, _LEAST_GAP)
            if not (near & ~held).any():
                warn_caller(
                    f"{value:g} is taken to mark voids in a file without a nodata tag; "
                    "if it is a measurement, pass --nodata=nan"
                )
                page = page.with_nodata(value)
    return page
