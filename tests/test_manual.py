"""What the manual and the source point to exists, and the manual leaves no option out."""

import re
from pathlib import Path

import typer

from em_coordinator.cli.main import app as coordinator
from em_worker.main import app as worker

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
PACKAGES = "api", "coordinator", "shared", "worker"
FOLDERS = *PACKAGES, "benchmarks", "docs", "k8s", "proto", "tests", "tools"
PATHS = [path for folder in FOLDERS for path in [ROOT / folder, *(ROOT / folder).rglob("*")]]


def anchors(text):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", text, flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken, reached = [], set()
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            reached.add(target := (page.parent / name).resolve() if name else page)
            if not target.exists() or (anchor and anchor not in anchors(PAGES[target])):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert broken == []
    assert {path.resolve() for path in ROOT.glob("docs/**/*.*")} <= reached


def test_every_cited_file_exists():
    """A citation may give only the end of a path."""
    sources = [p for p in PATHS if p.suffix in (".py", ".proto", ".yaml") and "_pb2" not in p.name]
    texts = {
        p: p.read_text(encoding="utf-8") for p in sources if not p.is_relative_to(ROOT / "tests")
    }
    known = [path.as_posix() for path in PATHS]
    cited = {
        (path.name, name)
        for path, text in (texts | PAGES).items()
        for name in re.findall(r"(?<![\w./*-])\w[\w/-]*\.(?:py|md|proto|yaml)\b", text)
    }
    assert len(cited) > 50
    assert {each for each in cited if not any(k.endswith(f"/{each[1]}") for k in known)} == set()


def test_the_manual_has_the_options_of_the_commands_and_no_others():
    commands = [*typer.main.get_command(coordinator).commands.values()]
    commands.append(typer.main.get_command(worker))
    flags = {flag for each in commands for option in each.params for flag in option.opts}
    # The other pages also give the options of the benchmarks, and of kubectl.
    others = "performance.md", "kubernetes.md"
    text = "".join(text for page, text in PAGES.items() if page.name not in others)
    shown = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*[a-z](?![\w*-])", text))
    assert shown == {flag for flag in flags if flag.startswith("--")} | {"--help"}
