"""Run the benchmarks, or the named ones, and rewrite their sections of the manual."""

import argparse
import os
import platform
import re
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.data import MissingDataError
from benchmarks.harness import N_THREADS, ROOT

SECTIONS = [
    "modis",
    "accuracy",
    "parameters",
    "effects",
    "effects_coverage",
    "responses",
    "responses_coverage",
    "answers",
    "neighbors",
    "scaling",
    "costs",
    "overheads",
    "profile",
    "latent",
    "outputs",
    "cokriging",
    "low_rank",
    "low_rank_scale",
    "meta",
    "glmm",
    "generalized",
    "generalized_scale",
    "generalized_coverage",
    "distributed",
    "variogram",
    "maps",
]
PROFILE_HEADER = """# Where the time goes

For contributors. It was measured as the [benchmarks](benchmarks.md) were.
"""
LIBRARIES = ["numpy", "scipy", "scikit-learn", "numba", "gpboost", "pykrige"]


def processor() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    return (name[1] if name else platform.processor()) + " with AVX-512" * ("avx512f" in text)


def header() -> str:
    return f"""# Benchmarks

`python -m benchmarks` writes this page, and `python -m benchmarks modis` one section of it. Install
`".[bench]"` first. The [real data](contributing.md#real-data) are downloaded where they can be.

Each case ran alone in a fresh process, on {N_THREADS} threads. Times are in seconds, and leave out
compilation unless they say otherwise. Peak memory includes the interpreter and the data. The machines
are shared virtual ones, so compare times within a section only. From run to run, a time or a ratio
can change by a factor of up to two.
"""


def setting(name: str) -> str:
    """Sections are rerun one by one, so each says where it ran."""
    memory = psutil.virtual_memory().total / 2**30
    return f"""*`python -m benchmarks {name}`, version {version("skspatial-bayes")}. {processor()}, \
{os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}. Python {platform.python_version()},
{", ".join(f"{library} {version(library)}" for library in LIBRARIES)}.*"""


def write_section(name: str, text: str) -> None:
    title, top = ("profile", PROFILE_HEADER) if name == "profile" else ("benchmarks", header())
    page = ROOT / "doc" / f"{title}.md"
    parts = re.split(r"<!-- (\w+) -->", page.read_text() if page.exists() else "")
    sections = dict(zip(parts[1::2], parts[2::2])) | {name: f"{text.strip()}\n\n{setting(name)}"}
    body = [f"<!-- {key} -->\n{sections[key].strip()}\n" for key in SECTIONS if key in sections]
    page.write_text("\n".join([top, *body]))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    chosen = parser.parse_args().sections or SECTIONS
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    os.environ["OMP_NUM_THREADS"] = str(N_THREADS)  # every library's cases inherit it
    skipped = []
    for name in chosen:
        try:
            write_section(name, import_module(f"benchmarks.{name}").run())
        except MissingDataError as error:
            skipped.append(f"Section {name} stays as it was. {error}")
    if skipped:
        raise SystemExit("\n".join(skipped))


if __name__ == "__main__":
    main()
