"""Does Tetris, with default settings, recover the exact sharing matrix? Writes a table of docs/results.md."""

import json
import time

import bifax
from benchmarks import common
from bifax.inference.search.consensus import matched


def recover(scenario: int, seed: int) -> dict:
    path = common.RUNS / f"patterns-{scenario}-{seed}.json"
    if not path.exists():
        (data, truth), began = bifax.simulate(scenario, seed=seed), time.perf_counter()
        idata = bifax.fit(bifax.Tetris(), data, progress=False)
        distance = matched(bifax.sharing(idata).to_numpy(), truth.sharing.to_numpy())[1]
        path.write_text(json.dumps({"distance": distance, "seconds": time.perf_counter() - began}))
        print(path.stem, path.read_text(), flush=True)
    return json.loads(path.read_text())


def main() -> None:
    common.RUNS.mkdir(exist_ok=True)
    rows = []
    for scenario in (4, 5):
        results = [recover(scenario, seed) for seed in range(10)]
        exact = sum(result["distance"] == 0 for result in results)
        rows.append([scenario, f"{exact} of {len(results)}", max(result["seconds"] for result in results)])
    common.publish("results.md", "patterns", ["Scenario", "Seeds with the exact matrix", "Slowest fit, s"], rows)


if __name__ == "__main__":
    main()
