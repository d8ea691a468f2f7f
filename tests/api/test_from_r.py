"""docs/r.md runs in R."""

import re
from pathlib import Path

from tests.support.r import run_r

PAGE = (Path(__file__).parents[2] / "docs" / "r.md").read_text(encoding="utf-8")


def lines(text):
    return [line.rstrip() for line in text.strip("\n").splitlines()]


def test_the_examples_run_and_print_what_the_page_shows(tmp_path):
    codes, shown = zip(*re.findall(r"```r\n(.*?)```\n\n```text\n(.*?)```", PAGE, re.S), strict=True)
    assert len(codes) == PAGE.count("```r\n")
    printed = run_r('cat("\\f")\n'.join(codes), tmp_path, {"reticulate": "1.45"})
    assert [*map(lines, printed.split("\f"))] == [*map(lines, shown)]
    assert (tmp_path / "report.html").exists()
