"""Timing that every benchmark shares."""

import ctypes
import gc
import itertools
import os
import platform
import re
import statistics
import time
from pathlib import Path


def race(contestants, runs, budget=60.0):
    """The median time and last result of each callable, over alternating runs after a warm-up.

    A contestant stops once it has used `budget` seconds; if its warm-up did, that run counts.
    """
    times = {name: [] for name in contestants}
    results = {}
    for _ in range(runs + 1):
        for name, call in contestants.items():
            if sum(times[name]) < budget:
                results.pop(name, None)
                gc.collect()
                start = time.perf_counter()
                results[name] = call()
                times[name].append(time.perf_counter() - start)
    return {name: (statistics.median(t[1:] or t), results[name]) for name, t in times.items()}


def with_peak(call, peaks, name):
    """The call, which the first time puts in `peaks` the megabytes that it adds. That needs Linux."""
    status = Path("/proc/self/status")

    def megabytes(field):
        return int(re.search(rf"{field}:\s+(\d+)", status.read_text())[1]) * 1024 / 1e6

    def measured():
        if name in peaks or not status.exists():
            peaks.setdefault(name, float("nan"))
            return call()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
        before, result = megabytes("VmRSS"), call()
        peaks[name] = megabytes("VmHWM") - before
        return result

    return measured


def machine():
    cpu = Path("/proc/cpuinfo")
    lines = cpu.read_text().splitlines() if cpu.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor()
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"


def print_table(header, rows):
    for cells in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
