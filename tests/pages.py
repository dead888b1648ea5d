"""Run the Python blocks of a Markdown page: python tests/pages.py PAGE.md.

A text block straight after a Python block is what that block must print, but for rounding.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

from printed import assert_prints_alike

BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def run_page(path, before=lambda code: None):
    namespace, blocks = {"__name__": "page"}, BLOCK.findall(path.read_text(encoding="utf-8"))
    for code, expected in blocks:
        before(code)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(path), "exec"), namespace)
        if expected:
            assert_prints_alike(printed.getvalue(), expected)
    return len(blocks)


if __name__ == "__main__":
    print(run_page(Path(sys.argv[1])), "examples ran as shown")
