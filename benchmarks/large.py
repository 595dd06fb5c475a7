"""Times `mfqc run` on the models in benchmarks/models, as whole processes, and prints a Markdown table.

    pip install -e ".[bench]" && python benchmarks/large.py [NAME...]

The unit is LINE's solve of 1,000 on/off sources, in the same run.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

from compare import peer

MODELS = {
    "two_classes": "two classes, 90,601 states",
    "million_states": "three classes, 1,030,301 states",
    "six_million_states": "three classes and a finite buffer, 6,110,601 states",
    "two_classes_three_regimes": "two classes in three regimes, 4,900 states",
    "finite_buffer": "the loss and a mean passage, 1,001 states",
    "many_states_at_a_time": "a fixed time, 1,000 states",
    "small_chain_at_a_time": "a fixed time in a discrete queue with 2,048 states in all",
    "reset_at_a_time": "a fixed time in a discrete queue that cycles",
    "long_jumps": "jumps with 2,000 phases",
    "delay_quantile": "a quantile of the delay, 441 states",
    "three_priorities": "a quantile of the lowest of three classes' delay, 65,751 states",
    "valley": "the mean valley, 100 states",
    "colored_peak": "the mean peak, 4 colors",
}


def whole_process(name: str) -> tuple[float, float]:
    """Seconds and megabytes."""
    command = [sys.executable, "-m", "mfqlang", "run", str(Path(__file__).parent / "models" / f"{name}.mfq")]
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"{name} failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1000


def main() -> None:
    unit = peer("multiplexer", 1000).seconds
    print(f"One unit is {unit:.3g} s.\n\n| Model | Work | Time | Units | Memory |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or MODELS:
        seconds, megabytes = whole_process(name)
        print(
            f"| `{name}` | {MODELS[name]} | {seconds:.3g} s | {seconds / unit:.2g} | {megabytes:,.0f} MB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
