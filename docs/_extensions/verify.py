"""Fail if a link of the built site leads nowhere, or a public name has no entry."""

import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

PUBLIC = Path(__file__).parents[2] / "tests" / "public.txt"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.ids, self.links = {""}, []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.ids |= {value for name, value in attributes if name == "id"}
        self.links += [urlsplit(value) for name, value in attributes if name in ("href", "src")]


def faults(site):
    pages = {x: Page(x) for x in site.resolve().rglob("*.html") if "_static" not in x.parts}
    for path, page in pages.items():
        for link in (x for x in page.links if not x.scheme):
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            if not target.exists() or (target in pages and link.fragment not in pages[target].ids):
                yield f"{path.name} links to {link.geturl()}, which is not there."
    entries = {x for page in pages.values() for x in page.ids}
    # A returned object is recorded by its class alone, and the reference has its module too.
    entries |= {".".join(x.split(".")[-2:]) for x in entries}
    calls = (line.partition(":")[0] for line in PUBLIC.read_text().splitlines() if ":" in line)
    for name in calls:
        if not {f"bayes_mrdd.{name}", name.removeprefix("bayes-mrdd ")} & entries:
            yield f"{name} has no entry in the reference."


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]))) or None)
