"""A script that runs Dakota on `dakota.in`. It prints each node, and reads the goal's value there.

Dakota has a process of its own because it writes into the working folder and exits on any error.
The last line is the time that it took without those waits.
"""

import json
import os
import time
from pathlib import Path
from typing import Any


def main() -> None:
    import dakota.environment

    answers, waits = os.fdopen(os.dup(1), "w"), []
    os.dup2(os.open("dakota.log", os.O_WRONLY | os.O_CREAT), 1)

    def goal(request: dict[str, Any]) -> dict[str, list[float]]:
        asked = time.perf_counter()
        node = dict(zip(request["cv_labels"], request["cv"], strict=True))
        print(json.dumps(node), file=answers, flush=True)
        value = float(input())
        waits.append(time.perf_counter() - asked)
        return {"fns": [value]}

    start = time.perf_counter()
    dakota.environment.study(callback=goal, input_string=Path("dakota.in").read_text()).execute()
    print(time.perf_counter() - start - sum(waits), file=answers, flush=True)


if __name__ == "__main__":
    main()
