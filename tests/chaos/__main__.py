"""Inflicts random faults on real processes and real servers, and then checks every update of every channel."""

import argparse
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from random import Random

from tests.chaos.hosts import isolate
from tests.chaos.judging import counter_report, untidy_report
from tests.chaos.judging.evidence import Run, collect
from tests.chaos.judging.judge import Tolerance
from tests.chaos.plant import Plant
from tests.chaos.schedule import plan
from tests.chaos.signals import PROTOCOLS

TIMED, UNTIMED = Tolerance(late=1.0, edge=0.25), Tolerance(late=4.0, edge=1.0)
# Of the time of one protocol. A busy machine takes longer to restart a server.
MOST_GAP, MOST_GAP_UNTIMED = 0.25, 0.4
# In a shorter run, chance decides the share of time that is a gap.
ROUNDS_FOR_A_SHARE = 20


def inflict(plant, rounds, random):
    """Returns the rounds that were begun, and why Gapless did not recover from the last, if so."""
    for number, round_ in enumerate(rounds, 1):
        time.sleep(random.uniform(1.3, 2))
        print(f"{time.strftime('%X')} {number:3}/{len(rounds)} {'; '.join(round_.names)}", flush=True)
        round_.began = time.time()
        victims = [(fault, plant.sources[fault.protocol]) for fault in round_.source_faults]
        victims += [(round_.fault, plant)] if round_.fault else []
        with ThreadPoolExecutor(len(victims)) as threads:
            running = [threads.submit(fault.inflict, victim, Random(random.random())) for fault, victim in victims]
        try:
            for each in running:
                each.result()
            plant.wait_until_well()
        except AssertionError as error:
            return rounds[:number], [f"{time.strftime('%X')} the run ended early: {error}"]
        finally:
            round_.ended = time.time()
    return rounds, []


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--faults", type=int, default=200, help="how many; under 50, that many of each side")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", action="append", help="only the faults whose names contain this")
    parser.add_argument("--protocol", action="append", choices=PROTOCOLS, help="only this protocol's untidy server")
    parser.add_argument(
        "--keep", action="store_true", help="keep the logs, journals and timelines of a run that passes"
    )
    parser.add_argument(
        "--untimed", action="store_true", help="on a busy machine: only report durations, and allow wider edges"
    )
    parser.add_argument("--judge", type=Path, metavar="FOLDER", help="run nothing, and judge a run that was kept")
    arguments = parser.parse_args()
    arguments.protocol = [protocol for protocol in PROTOCOLS if protocol in (arguments.protocol or PROTOCOLS)]
    return arguments


def perform(arguments):
    """Returns the folder that holds all that is known of the run."""
    isolate()
    random = Random(arguments.seed)
    if not (rounds := plan(arguments.faults, random, arguments.protocol, arguments.only)):
        sys.exit("chaos: no fault was chosen: see --faults, and the names in faults.py and source_faults.py")
    root = Path(tempfile.mkdtemp(prefix="gapless-chaos-"))
    print(f"logs are in {root}, and stay there if the run fails", flush=True)
    with Plant(root, arguments.protocol, random) as plant:
        plant.start()
        start = time.time()
        rounds, failures = inflict(plant, rounds, random)
        print("".join(f"{line}\n" for line in failures), end="", flush=True)
        collect(plant, rounds, start, failures)
    return root


def report(run, arguments):
    """Returns the broken promises."""
    tolerance, most_gap = (UNTIMED, MOST_GAP_UNTIMED) if arguments.untimed else (TIMED, MOST_GAP)
    usual_mix = len(run.rounds) >= ROUNDS_FOR_A_SHARE and not arguments.only
    broken = run.failures + counter_report.report(run, not arguments.untimed)
    broken += untidy_report.report(run, tolerance, most_gap if usual_mix else 1)
    own, others = sum(bool(r.fault) for r in run.rounds), sum(len(r.source_faults) for r in run.rounds)
    print(f"\n{own} faults of Gapless and {others} of the sources, in {(run.end - run.start) / 60:.1f} minutes")
    return sorted(broken)


def main():
    arguments = parse_arguments()
    if arguments.judge and not (arguments.judge / "run.json").is_file():
        sys.exit(f"chaos: {arguments.judge} has no run.json, which a run writes when it ends")
    root = arguments.judge or perform(arguments)
    broken = report(Run(root), arguments)
    (root / "broken").write_text("".join(f"{line}\n" for line in broken))
    if broken:
        summary = f"chaos: promises were broken {len(broken)} times: see {root}/broken, and timelines/ beside it"
        sys.exit("\n".join([*broken[:60], summary, f"chaos: --judge {root} judges this run again"]))
    print("chaos: each update is stored once or lies in a gap, and each covered instant reads the value in force")
    if not (arguments.keep or arguments.judge):
        shutil.rmtree(root)


if __name__ == "__main__":
    main()
