"""Cut the manual's pictures out of its reports: python tools/tutorial_pictures.py [FOLDER]

FOLDER is where the commands of docs/tutorial.md or docs/cytometry.md were run.
Chromium must be on PATH.
"""

import io
import shutil
import sys
from pathlib import Path

from PIL import Image, ImageChops, ImageOps
from playwright.sync_api import sync_playwright

IMAGES = Path(__file__).parent.parent / "docs" / "images"
# The name of each picture, its fit, and its part of that fit's report.
PICTURES = (
    ("tutorial-normal", "normal-fit", "#pairs .pairs"),
    ("tutorial-findings", "skewed-fit", "#findings"),
    ("tutorial-clusters", "skewed-fit", "#pairs .pairs"),
    ("tutorial-marginals", "skewed-fit", "#marginals .flow"),
    ("tutorial-goodness", "skewed-fit", "#goodness .flow"),
    ("study", "samples-clusters", "#groups .flow"),
)


def save_trimmed(screenshot: bytes, path: Path) -> None:
    image = Image.open(io.BytesIO(screenshot)).convert("RGB")
    image = ImageOps.expand(image.crop(ImageChops.invert(image).getbbox()), 8, "white")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main(folder: str = ".") -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 900})
        for name, fit, part in PICTURES:
            if (report := Path(folder, fit, "report.html")).exists():
                page.goto(report.resolve().as_uri())
                save_trimmed(page.locator(part).first.screenshot(), IMAGES / f"{name}.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
