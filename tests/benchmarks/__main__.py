"""The benchmark: python -m tests.benchmarks [PART ...]. It prints Markdown tables, and needs 12 GB in TMPDIR."""

import argparse
import compileall
import tempfile
from pathlib import Path

import bidsapp
from tests.benchmarks import calibration, compcor, glm, group, minimal, participant, shuffles, smoothing

PARTS = {
    "cifti": participant.cifti,
    "nilearn": participant.nilearn,
    "recipes": participant.recipes,
    "maps": participant.maps,
    "scaling": participant.scaling,
    "nifti": participant.nifti,
    "hcp": participant.hcp,
    "compcor": compcor.measure,
    "minimal": minimal.measure,
    "smoothing": smoothing.measure,
    "glm": glm.measure,
    "group": group.measure,
    "shuffles": shuffles.measure,
}


def line(row):
    cells = [row["job"], f"{row['seconds']:.2f}", f"{row['peak_mb']:,.0f}", row["baseline"] or "", "", ""]
    if row["baseline_seconds"]:
        ratio = row["seconds"] / row["baseline_seconds"]
        said = f"{ratio:.2f} x its time" if ratio > 0.5 else f"{1 / ratio:.1f} x its speed"
        cells[-2:] = f"{row['baseline_seconds']:.2f}", said
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    every = [*PARTS, "calibration"]
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(every)}; all by default")
    wanted = parser.parse_args().parts or every
    if unknown := set(wanted) - set(every):
        parser.error(f"there is no part {', '.join(unknown)}; choose from {', '.join(every)}")
    if timed := [name for name in wanted if name in PARTS]:
        print_timings(timed)
    if "calibration" in wanted:
        print()
        for text in calibration.table():
            print(text, flush=True)


def print_timings(wanted):
    compileall.compile_dir(Path(bidsapp.__file__).parent, quiet=1)  # as installing does
    print("| job | seconds | peak MB | baseline | its seconds | ratio |\n| --- | --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory(prefix="boldwash-bench-") as folder:
        for name in wanted:
            for row in PARTS[name](Path(folder)):
                print(line(row), flush=True)


main()
