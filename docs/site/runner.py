"""Runs a page's examples, in their order and in one folder.

Those are its blocks of `python`, and the lines that start with `coupling` in its blocks of `sh`. A
block of `output` shows what the example before it prints. If it ends in "...", it shows the start.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import socket
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib
import matplotlib.pyplot as plt

from coupling.cli import main

_BLOCK = re.compile(r"^```(python|sh|output)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_EXAMPLES = Path(__file__).parents[2] / "examples"
_CUT = "...\n"


def with_free_port(text: str) -> str:
    """So that an example's server doesn't meet another on this machine."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return re.sub(r"127\.0\.0\.1:87\d\d", f"127.0.0.1:{probe.getsockname()[1]}", text)


def with_fresh_output(text: str) -> str:
    """The page, with what its examples print now. They run in the working folder."""
    for example in _EXAMPLES.glob("*.nc"):
        if example.name in text:
            shutil.copy(example, example.name)
    names: dict[str, Any] = {}
    printed = ""

    def renewed(block: re.Match[str]) -> str:
        nonlocal printed
        language, content = block.groups()
        if language != "output":
            printed = _printed_by(language, with_free_port(content), names)
            return block[0]
        lines = [line.rstrip() + "\n" for line in printed.splitlines()]
        if content.endswith(_CUT):
            lines[content.count("\n") - 1 :] = [_CUT]
        return f"```output\n{''.join(lines)}```"

    with mock.patch.dict(os.environ, COLUMNS="88"):
        return _BLOCK.sub(renewed, text)


def _printed_by(language: str, code: str, names: dict[str, Any]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        if language == "python":
            exec(code, names)
        for line in re.findall("^coupling (.*)", code, re.MULTILINE):
            if exit_code := main(shlex.split(line)):
                raise RuntimeError(f"`coupling {line}` ended with the code {exit_code}.")
    plt.close("all")
    return stream.getvalue()


def refresh(page: Path) -> None:
    """Renew its output, and each picture that it shows and that one of its examples saves."""
    matplotlib.use("Agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = with_fresh_output(page.read_text("utf-8"))
        for picture in Path().glob("*.png"):
            if f"(images/{picture})" in text:
                shutil.copyfile(picture, page.parent / "images" / picture)
    page.write_text(text, encoding="utf-8")
