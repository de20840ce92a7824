"""A contender on one of srlab's workloads, in a process set up as the command line does."""

from dataclasses import replace
from typing import Any

from benchmarks.paired import turn_off
from benchmarks.serving import Answer, serve
from benchmarks.workloads import workload
from srlab.stages.launch.process import configure


def prepare(spec: dict[str, Any]) -> dict[str, Answer]:
    config = workload(spec["workload"], *spec.get("overrides", []))
    configure(replace(config.compute, host_devices=spec.get("devices")))
    turn_off(spec.get("without"))
    from benchmarks import contenders
    from srlab.experiments.runner import plan

    made = getattr(contenders, f"make_{spec['kind']}")(config, **spec.get("settings", {}))
    work, compare = made if spec["kind"] == "peer" else (made, None)
    last: dict[str, Any] = {}

    def update() -> dict[str, Any]:
        last.update(work())
        return last

    def describe() -> dict[str, Any]:
        return {"operations": contenders.operations(config, last.get("rows")), "plan": plan(config)}

    return {"update": update, "compare": compare, "describe": describe}


if __name__ == "__main__":
    serve(prepare)
