"""The worker's side of `harness.Worker`: it answers each line of input with a line of JSON."""

import json
import os
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

Answer = Callable[[], dict[str, Any]]


def serve(prepare: Callable[[dict[str, Any]], dict[str, Answer]]) -> None:
    """`prepare` takes the spec, and gives a function for each question. That for "update" is timed."""
    spec, replies = json.loads(sys.argv[1]), os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # the peers print
    answers = prepare(spec)
    for question in map(str.strip, sys.stdin):
        start = time.perf_counter()
        answer = answers[question]()
        if question == "update":
            answer["seconds"] = time.perf_counter() - start
            answer["peak_gib"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(json.dumps(answer), file=replies)
