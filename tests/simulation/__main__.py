"""Runs the simulation for many seeds, or replays one."""

import argparse
import multiprocessing
import sys
import traceback

from tests.operator.workflows import simulation as limiter
from tests.simulation import trial
from tests.simulation.invariants import Violation

SIMULATIONS = [trial.run, limiter.run]


def failure(seed):
    try:
        for simulation in SIMULATIONS:
            simulation(seed)
    except (Exception, Violation) as error:
        return f"seed {seed}: {''.join(traceback.format_exception_only(error))}"
    return None


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seeds", type=int, default=300, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--seed", type=int, help="replay this one")
    arguments = parser.parse_args()
    if arguments.seed is not None:
        for simulation in SIMULATIONS:
            simulation(arguments.seed)
        return
    failed = 0
    with multiprocessing.Pool() as pool:
        seeds = range(arguments.first, arguments.first + arguments.seeds)
        for message in filter(None, pool.imap(failure, seeds, chunksize=10)):
            print(message, end="", flush=True)
            failed += 1
    print(f"simulation: {arguments.seeds - failed} passed, {failed} failed")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
