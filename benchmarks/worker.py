"""A contender in a process of its own. It answers each line of input with a line of JSON."""

import json
import os
import resource
import sys
import time
from dataclasses import replace

from benchmarks.workloads import workload
from srlab.launch.process import configure


def main() -> None:
    spec, answers = json.loads(sys.argv[1]), os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # the peers print
    config = workload(spec["workload"], *spec.get("overrides", []))
    configure(replace(config.compute, host_devices=spec.get("devices")))
    from benchmarks import contenders
    from srlab.experiments.runner import plan

    make = getattr(contenders, f"make_{spec['kind']}")
    made = make(config, **spec.get("settings", {}))
    work, compare = made if spec["kind"] == "peer" else (made, None)
    last: dict = {}
    for line in sys.stdin:
        if line.strip() == "update":
            start = time.perf_counter()
            last = answer = work()
            answer["seconds"] = time.perf_counter() - start
            answer["peak_gib"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        elif line.strip() == "compare":
            answer = compare()
        else:
            answer = {"operations": contenders.operations(config, last.get("rows")), "plan": plan(config)}
        print(json.dumps(answer), file=answers)


if __name__ == "__main__":
    main()
