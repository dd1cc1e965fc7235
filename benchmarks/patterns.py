"""Does Tetris, with default settings, recover the exact sharing matrix? Writes a table of docs/methods/accuracy.md."""

import sys
import time

import bifax
from benchmarks import common
from bifax.inference.optimize.consensus import match_columns


def recover(scenario: int, seed: int) -> dict:
    (data, truth), began = bifax.simulate(scenario, seed=seed), time.process_time()
    idata = bifax.fit(bifax.Tetris(), data, progress=False)
    distance = match_columns(bifax.sharing(idata).to_numpy(), truth.sharing.to_numpy())[1]
    return {"distance": distance, "seconds": time.process_time() - began, "r_hat": bifax.verdict(idata).r_hat}


def main(seeds: int = 10) -> None:
    rows = []
    for scenario in (4, 5):
        results = [common.stored("patterns", recover, scenario, seed) for seed in range(seeds)]
        exact = sum(result["distance"] == 0 for result in results)
        rows.append(
            [scenario, f"{exact} of {len(results)}", *(max(r[key] for r in results) for key in ("seconds", "r_hat"))]
        )
    common.publish(
        "methods/accuracy.md",
        "patterns",
        ["Scenario", "Seeds with the exact matrix", "Slowest fit, CPU seconds", "Worst R-hat"],
        rows,
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
