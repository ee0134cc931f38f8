"""Memory that reading a log takes, beside what ``max_bytes`` counts for it.

    python tests/benchmarks/log_memory.py [SCALE]

At scale 1 a log has 1024 patterns of 256 elements, on up to 64 subcarriers. Each is read in a fresh
process, whose peak resident memory is measured on Linux. The exit status is 1 if any log could be
read under a limit lower than what it took.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import tucker_ris as tr


def lines(layout, K):
    rng = np.random.default_rng(0)
    N, F = (16 if layout == "long, 16 elements" else 256), range(5180, 5244)
    yield {
        "wide": "pattern," + ",".join(f"re {f}MHz,im {f}MHz" for f in F),
        "elements": ",".join(f"e{n}" for n in range(N)) + ",power",
        "phases": ",".join(f"e{n}_deg" for n in range(N)) + ",power",
        "lists": "pattern,power",
        "powers": "n,pattern,power",
    }.get(layout, "pattern,freq_mhz,re,im")
    for k in range(K):
        bits, parts = rng.integers(2, size=N), rng.normal(size=(len(F), 2)).round(5).tolist()
        pattern = "0x" + np.packbits(bits).tobytes().hex()
        if layout == "wide":
            yield pattern + "".join(f",{x},{y}" for x, y in parts)
        elif layout == "elements":
            yield ",".join(map(str, bits.tolist())) + f",{parts[0][0] - 50:.2f}"
        elif layout == "phases":
            yield ",".join(map(str, rng.uniform(0, 360, N).round(3).tolist())) + f",-5{k % 7}"
        elif layout == "lists":
            yield f'"{(2 * bits - 1).tolist()}",-5{k % 7}'
        elif layout == "powers":
            yield f"{k},{pattern},{parts[0][0] - 50:.2f}"
        else:
            yield from (f"{pattern},{f},{x},{y}" for f, (x, y) in zip(F, parts, strict=True))


def memory(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(path):
    tr.load_one_way_capture(Path(__file__).parents[2] / "docs" / "sample_log.csv")
    before = memory("VmRSS")
    tr.load_one_way_capture(path)
    peak, size = memory("VmHWM") - before, path.stat().st_size
    try:
        tr.load_one_way_capture(path, max_bytes=peak)
    except tr.FileFormatError:
        verdict = "a limit of that refuses it"
    else:
        verdict = "BROKEN"
    print(f"{size / 2**20:6.1f} MiB take {peak / 2**20:6.1f} MiB, {peak / size:4.1f} x; {verdict}")
    return int(verdict == "BROKEN")


def main(scale):
    status = 0
    with tempfile.TemporaryDirectory() as folder:
        for layout in (
            "long",
            "long, 16 elements",
            "wide",
            "elements",
            "phases",
            "lists",
            "powers",
        ):
            with (path := Path(folder, "log.csv")).open("w") as stream:
                stream.writelines(line + "\n" for line in lines(layout, round(1024 * scale)))
            print(f"{layout:18}", end="", flush=True)
            status |= subprocess.run([sys.executable, __file__, path], check=False).returncode
    return status


if __name__ == "__main__":
    word = [*sys.argv, "10"][1]
    sys.exit(measure(Path(word)) if word.endswith(".csv") else main(float(word)))
