"""Build the manual as a site, in `build/site`. Any warning is an error.

    python docs/site/build.py [--refresh [PAGE ...]]

`--refresh` first writes the reference anew from the source, and runs the examples to renew their
output and pictures.
"""

import argparse
import sys
from pathlib import Path

from listings import reference_pages
from runner import refresh
from sphinx.cmd.build import build_main

DOCS = Path(__file__).resolve().parents[1]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--refresh", nargs="*", type=Path, metavar="PAGE")
    pages = parser.parse_args().refresh
    if pages is not None:
        for name, text in reference_pages().items():
            (DOCS / name).write_text(text, encoding="utf-8")
        for page in pages or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
            refresh(page.resolve())
    site, work = DOCS.parent / "build/site", DOCS.parent / "build/doctrees"
    options = ["--fail-on-warning", "--nitpicky", "--fresh-env", "--quiet"]
    folders = ["--conf-dir", DOCS / "site", "--doctree-dir", work, DOCS, site]
    if failure := build_main([*options, *map(str, folders)]):
        return failure
    print(f"Open {site / 'index.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
