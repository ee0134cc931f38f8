"""Sphinx configuration. The site builds, and its equations render, without a network."""

import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import tucker_ris

sys.path.append(str(Path(__file__).parent / "_ext"))

project = "tucker_ris"
release = tucker_ris.__version__
html_show_copyright = False

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "commands",
    "sphinx-mathjax-offline",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "examples"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = f"tucker_ris {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]

autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
# Our own types become links; other words in a type stay text.
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {word: word for word in DEFAULT_LINKS} | {
    name: f":class:`~{module.__name__}.{name}`"
    for module in (tucker_ris, tucker_ris.decomposition)
    for name in module.__all__
    if isinstance(getattr(module, name), type)
}
copybutton_prompt_text = r">>> |\.\.\. |\$ "
copybutton_prompt_is_regexp = True
# Some functions and classes differ only by case, which not every file system tells apart.
autosummary_filename_map = {
    "tucker_ris.Estimate": "tucker_ris.Estimate-class",
    "tucker_ris.decomposition.TALS": "tucker_ris.decomposition.TALS-class",
}

_READERS = ("bench", "closed_loop", "studies", "decompositions")
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "subsection_order": [f"examples/{name}" for name in _READERS],
    "nested_sections": False,
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
    "abort_on_example_error": True,
}
