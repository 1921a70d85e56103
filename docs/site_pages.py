"""MkDocs hooks: the site's pages that are not files under docs/, and the order of them all."""

import posixpath
import re
import tomllib
from pathlib import Path

from griffe import Extension
from mkdocs.structure.files import File

import errorstrata

TOP = Path(__file__).parents[1]
# Links are written to work in the repository. These are the site's pages for what lies outside docs/.
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md", "specs": "specs.md"}
# Results whose classes are not public, though their members are.
RESULTS = ["api.regression.Curve", "api.each.Series", "api.interaction.Biplot"]
LINK = re.compile(r"(?<=\]\()([^)#:\s]+)(?=[)#])")


def on_files(files, config):
    added = {
        "index.md": (TOP / "README.md").read_text("utf-8"),
        "reference.md": reference_page(),
        "specs.md": specs_page(),
        "contributing.md": (TOP / "CONTRIBUTING.md").read_text("utf-8"),
    }
    written = sorted(file.src_uri for file in files.documentation_pages())
    listed = [name for name in re.findall(r"^\| \[.*?\]\(docs/(.+?)\)", added["index.md"], re.M) if name in written]
    config.nav = [{"Home": "index.md"}, *dict.fromkeys([*listed, *written]), *list(added)[1:]]
    for name, content in added.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, config, files):
    """Turn each link within the repository into one within the site."""
    folder = posixpath.dirname(page.file.src_uri)
    source_folder = "" if page.file.src_uri in OUTSIDE.values() else posixpath.join("docs", folder)

    def site_link(match):
        target = posixpath.normpath(posixpath.join(source_folder, match[0]))
        if target in OUTSIDE:
            target = OUTSIDE[target]
        elif posixpath.dirname(target) == "specs" and target.endswith(".toml"):
            target = f"specs.md#{Path(target).stem}"
        elif target.startswith("docs/"):
            target = target.removeprefix("docs/")
        else:
            return match[0]
        return posixpath.relpath(target, folder or ".")

    return LINK.sub(site_link, markdown)


def reference_page():
    opening = (
        "# API reference\n\nThis is what `help()` shows. In the examples, `es` is `errorstrata`, `oats` is "
        '`es.load_example("oats")`, and `fit` is their analysis as a split plot. `dose` has a quadratic in nitrogen.'
    )
    functions_first = sorted(errorstrata.__all__, key=lambda name: (name[0].isupper(), name.endswith("Error"), name))
    return "\n\n".join([opening, *(f"::: errorstrata.{name}" for name in [*functions_first, *RESULTS])])


def specs_page():
    blocks = ["# Example specs", "These are the files in the repository's `specs/` folder. The tests run every one."]
    for path in sorted((TOP / "specs").glob("*.toml")):
        text = path.read_text("utf-8")
        blocks += [f"## {path.stem}", tomllib.loads(text).get("title", ""), f"```toml\n{text}```"]
    return "\n\n".join(blocks)


class PlainChoices(Extension):
    """griffe would take the first of `{1, 2, 3}` for a parameter's default, whatever the signature says."""

    def on_function_instance(self, *, func, **kwargs):
        if func.docstring:
            func.docstring.value = re.sub(r"(?m)^(\w+ : )\{(.*)\}", r"\1one of \2", func.docstring.value)
