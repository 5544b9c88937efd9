"""Writes the trajectories and reactions of motors that walk along a helix and cannot pass each other.

This is the totally asymmetric exclusion process (TASEP), in its low-density phase: a fifth of the sites are
taken, and 1.6 motors pass a second. The files are in MesoRD's format, in nm and s.
"""

import gzip
import math
import random
from pathlib import Path

ENTRY_RATE, STEP_RATE = 2, 10  # per second
STEP, RADIUS, PITCH, LENGTH = 36, 450, 1200, 3000  # nm; the axis is along x
WARM_UP, DURATION, INTERVAL = 60, 60, 0.1  # s

TURNS_PER_STEP = STEP / math.hypot(2 * math.pi * RADIUS, PITCH)
SITES = round(LENGTH / PITCH / TURNS_PER_STEP) + 1


def position(site):
    turns = site * TURNS_PER_STEP
    angle = 2 * math.pi * turns
    point = turns * PITCH - LENGTH / 2, RADIUS * math.cos(angle), RADIUS * math.sin(angle)
    return " ".join(str(round(coordinate)) for coordinate in point)


def simulate(rng):
    """The lines of both files, by Gillespie's method. A step onto a taken site is refused."""
    motors = {}  # ids, by site
    rows, reactions = [], []
    time, entered = -WARM_UP, 0
    while True:
        total_rate = ENTRY_RATE + STEP_RATE * len(motors)
        time += rng.expovariate(total_rate)
        while len(rows) * INTERVAL <= min(time, DURATION):
            present = sorted((motor, position(site)) for site, motor in motors.items())
            rows.append(f"{len(rows) * INTERVAL:g}" + "".join(f" {id} motor {at}" for id, at in present))
        if time > DURATION:
            return rows, reactions
        if rng.random() * total_rate < ENTRY_RATE:
            if 0 not in motors:
                motors[0] = entered = entered + 1
                if time > 0:
                    reactions.append(f"{time:.6f} {entered} motor {position(0)}")
        elif (site := rng.choice(list(motors))) == SITES - 1:
            motor = motors.pop(site)
            if time > 0:
                reactions.append(f"{time:.6f} {motor} -1 {position(site)}")  # Species -1 means destroyed.
        elif site + 1 not in motors:
            motors[site + 1] = motors.pop(site)


if __name__ == "__main__":
    for name, lines in zip(("trajectories", "reactions"), simulate(random.Random(1)), strict=True):
        text = "".join(f"{line}\n" for line in lines)
        Path(__file__).with_name(f"{name}.txt.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
