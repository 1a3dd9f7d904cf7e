"""MkDocs hooks. The site has the checkout's layout, so a link works in both without rewriting."""

import inspect
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import rlrp_torch as rl
from rlrp_torch import baselines, comparison, terms, training
from rlrp_torch.baselines.base import About
from rlrp_torch.comparison.cells import Lead
from rlrp_torch.interop.transforms import Decompose
from rlrp_torch.unrolled import network

ROOT = Path(__file__).parents[1]
_LINK = re.compile(r"\]\((?!https?:)([^)#\s]+)")


def on_config(config: MkDocsConfig) -> None:
    contents = (ROOT / "README.md").read_text("utf-8").partition("## The manual")[2]
    config.nav = [{"Home": "README.md"}]
    for group in contents.split("\n### ")[1:]:
        pages = re.findall(r"\[([^]]+)\]\((docs/[\w-]+\.md)\)", group)
        config.nav.append({group.partition("\n")[0]: [{title: path} for title, path in pages]})


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, the README, and every file that links lead to from there."""
    paths = ["README.md"]
    for path in paths:  # The list grows as pages are read.
        links = _LINK.findall((ROOT / path).read_text("utf-8")) if path.endswith(".md") else []
        for link in links:
            target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link))
            if target not in paths and (ROOT / target).is_file():
                paths.append(target)
    own = [File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths]
    return Files([*(file for file in files if file.src_dir != config.docs_dir), *own])


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    is_reference = page.file.src_uri == "docs/reference.md"
    return "\n\n".join([markdown, *_reference()]) if is_reference else markdown


def _reference() -> Iterator[str]:
    from rlrp_torch.interop.deepinverse import Reconstructor

    def exports(module: Any) -> dict[str, Any]:
        return {name: getattr(module, name) for name in module.__all__}

    sections = {
        "rlrp_torch": exports(rl),
        "rlrp_torch.baselines": exports(baselines) | {"About": About} | baselines._BASELINES,
        "rlrp_torch.terms": exports(terms),
        "rlrp_torch.unrolled.network": exports(network),
        "rlrp_torch.training": exports(training),
        "rlrp_torch.comparison": {"Results": comparison.Results, "Lead": Lead},
        "rlrp_torch.interop": {
            "transforms.Decompose": Decompose,
            "deepinverse.Reconstructor": Reconstructor,
        },
    }
    for title, things in sections.items():
        yield f"## {title}"
        for name, thing in things.items():
            if not inspect.ismodule(thing):
                inherited = thing is comparison.Results
                options = f"heading: {name}, toc_label: {name}, inherited_members: {inherited}"
                yield f"::: {thing.__module__}.{thing.__name__}\n    options: {{{options}}}"
