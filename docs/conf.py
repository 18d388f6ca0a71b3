"""Sphinx's settings. The pages are plain Markdown that reads well on a git host, and the hooks below adapt them."""

import re
from pathlib import Path

from sphinx.application import Sphinx

import frailmix

DOCS = Path(__file__).resolve().parent

project = "frailmix"
release = frailmix.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"

myst_heading_anchors = 3
nb_execution_mode = "off"

autodoc_typehints = "none"
napoleon_use_param = False
napoleon_use_rtype = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"frailmix {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False


def add_sidebar(_: Sphinx, page: str, source: list[str]) -> None:
    """Each section of the index becomes a part of the sidebar, with the pages that its table lists."""
    if page == "index":
        for section in source[0].split("\n## ")[1:]:
            pages = "\n".join(re.findall(r"^\| \[.*?\]\((.*?)\)", section, re.MULTILINE))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{pages}\n```\n"


def adapt_links_to_the_source(_: Sphinx, page: str, source: list[str]) -> None:
    """The site is read without the repository. A file outside docs/ is copied into it, and a folder is only named."""

    def adapted(link: re.Match[str]) -> str:
        target = ((DOCS / page).parent / link["path"]).resolve()
        if target.is_relative_to(DOCS) or not target.exists():
            return link[0]
        return link["text"] if target.is_dir() else f"{{download}}`{link['text'].strip('`')} <{link['path']}>`"

    source[0] = re.sub(r"\[(?P<text>[^\[\]]+)\]\((?P<path>\.\./[^)#]+)[^)]*\)", adapted, source[0])


def keep_notebook_files_in_the_build(app: Sphinx) -> None:
    """myst-nb would unpack the notebook's pictures beside the site, in the root of the repository."""
    app.env.mystnb_config = app.env.mystnb_config.copy(output_folder=str(app.doctreedir / "notebooks"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("source-read", adapt_links_to_the_source)
    app.connect("builder-inited", keep_notebook_files_in_the_build)
