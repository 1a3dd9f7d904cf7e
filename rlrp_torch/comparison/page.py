"""One HTML page with the tables, the plot and the pictures inside it."""

import base64
from pathlib import Path

import jinja2

from rlrp_torch.comparison.cells import CellTable
from rlrp_torch.comparison.formats import Best
from rlrp_torch.comparison.pictures import PICTURE_SIZE, TEXTURE_GAIN
from rlrp_torch.comparison.tables import all_tables, caption, summary_tables


def render(results: CellTable, *, whole_page: bool = True, plot: bytes | None = None) -> str:
    """The page, or without `whole_page` the summary and the pictures for a notebook."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["png"] = _data_address
    environment.tests["best"] = lambda text: isinstance(text, Best)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    summaries = summary_tables(results)
    return template.render(
        results=results,
        whole_page=whole_page,
        summaries=summaries,
        details=all_tables(results)[len(summaries) :],
        plot=plot,
        caption=caption,
        size=PICTURE_SIZE,
        gain=TEXTURE_GAIN,
    )


def _data_address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
