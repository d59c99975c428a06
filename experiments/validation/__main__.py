"""Error, coverage, width, warnings and time of tr.active with its defaults, over the validation cases and seeds."""

import argparse
import os
import sys
from pathlib import Path

from . import cache, references, tables, versions
from .cases import CASES, SET_ASIDE, TUNED
from .measures import Study

SELECTIONS = (
    {"all": list(CASES), "tuned": TUNED, "set-aside": SET_ASIDE}
    | {case.kind: [name for name in TUNED if CASES[name].kind == case.kind] for case in CASES.values()}
    | {name: [name] for name in CASES}
)


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def make_parser():
    parser = argparse.ArgumentParser("python -m experiments.validation", description=__doc__)
    add = parser.add_argument
    add("--revision", help="measure this git revision, in place of the working tree")
    add("--against", metavar="REVISION", help="also measure this one, and compare the two")
    add(
        "--cases",
        nargs="+",
        default=["all"],
        choices=SELECTIONS,
        metavar="CASE",
        help="all (the default), tuned, set-aside, a case, or a kind for its tuned cases",
    )
    add("--seeds", type=positive, default=10, help="seeds for each case (default: %(default)s)")
    add("--budget", type=positive, default=cache.Plan.budget, help="runs for a study (default: %(default)s)")
    add("--cap", type=positive, default=cache.Plan.cap, help="most CPU seconds for a study (default: %(default)s)")
    add("--workers", type=positive, default=1, help="processes, of one thread each (default: %(default)s)")
    add("--saved", action="store_true", help="report the studies saved so far, and run none")
    add("--results", type=Path, default=versions.ROOT / "experiments" / "results" / "validation", metavar="FOLDER")
    return parser


def main(arguments=None):
    parser = make_parser()
    options = parser.parse_args(arguments)
    chosen = {name for selection in options.cases for name in SELECTIONS[selection]}
    plan = cache.Plan([CASES[name] for name in CASES if name in chosen], options.seeds, options.budget, options.cap)
    results = options.results.resolve()
    try:
        known = {case.name: references.load(case) for case in plan.cases}
        new = (
            versions.from_revision(options.revision, results)
            if options.revision
            else versions.from_import_path(results)
        )
        old = versions.from_revision(options.against, results) if options.against else None
    except ValueError as error:
        parser.error(str(error))

    def studies_of(version):
        if not options.saved:
            cache.complete(version, plan, options.workers)
        records = cache.saved(version, plan)
        if not records:
            sys.exit(f"no such study of {version.label} is saved in {version.folder}; leave out --saved")
        return [Study.of(r, known[r["case"]].pf, known[r["case"]].limit(plan.budget)) for r in records]

    studies = studies_of(new)
    print(
        f"{new.label} (source {new.folder.name}): {len(studies)} of {len(plan.studies())} studies of {plan.budget} runs"
    )
    print(f"\n{tables.summary(studies)}", flush=True)
    if old:
        print(f"\n{tables.comparison(old.label, studies_of(old), new.label, studies)}")


if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # for the workers
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. The studies that ended are saved, and the same command goes on from there.")
