"""Train a small neural network to tell two spirals apart, resuming from its own checkpoint.

It knows SkyNomad only by three environment variables. Each step's batch is drawn from the step's
number and the checkpoint holds the optimiser's state, so an interrupted run gives the same bits.
"""

from __future__ import annotations

import argparse
import json
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

HIDDEN = 64
BATCH = 128
LEARNING_RATE = 0.1
MOMENTUM = 0.9
STEPS_PER_CHECKPOINT = 50
STEPS_PER_REPORT = 250


def forward(weights: Array, points: Array) -> tuple[Array, Array]:
    """The hidden layer, and the probability that each point is on the second spiral."""
    # Here and below `einsum` stands for `@`, whose last bits depend on how BLAS is set up.
    hidden = np.tanh(np.einsum("bi,ih->bh", points, weights[:2]) + weights[2])
    return hidden, (1 + np.tanh(np.einsum("bh,h->b", hidden, weights[3]) / 2)) / 2


def gradient(weights: Array, batch: Array) -> Array:
    """Of the cross-entropy. A row of `batch` is x, y and the label."""
    points, labels = batch[:, :2], batch[:, 2]
    hidden, probability = forward(weights, points)
    error = (probability - labels) / len(batch)
    hidden_error = np.outer(error, weights[3]) * (1 - hidden**2)
    first_layer = np.einsum("bi,bh->ih", points, hidden_error)
    return np.vstack([first_layer, hidden_error.sum(axis=0), np.einsum("bh,b->h", hidden, error)])


def accuracy(weights: Array, data: Array) -> float:
    _, probability = forward(weights, data[:, :2])
    return float(np.mean((probability > 0.5) == data[:, 2]))


def restore(checkpoint: Path) -> tuple[int, Array, Array]:
    if not checkpoint.exists():
        print("Starting from scratch", flush=True)
        weights = np.random.default_rng(0).normal(size=(4, HIDDEN)) * [[2], [2], [2], [0.1]]
        return 0, weights, np.zeros_like(weights)
    with np.load(checkpoint) as saved:
        print(f"Resuming from step {saved['step']}", flush=True)
        return int(saved["step"]), saved["weights"], saved["velocity"]


def save(checkpoint: Path, step: int, weights: Array, velocity: Array) -> None:
    # Written aside and renamed, so that a sudden end leaves the previous checkpoint whole.
    draft = checkpoint.with_suffix(".tmp")
    with draft.open("wb") as file:
        np.savez(file, step=step, weights=weights, velocity=velocity)
    draft.replace(checkpoint)


def train(data: Array, steps: int, pause_seconds: float) -> Array:
    asked_to_stop = False

    def on_sigterm(*_: object) -> None:
        nonlocal asked_to_stop
        asked_to_stop = True

    signal.signal(signal.SIGTERM, on_sigterm)
    checkpoint = Path(os.environ["SKYNOMAD_CHECKPOINT_DIR"], "state.npz")
    step, weights, velocity = restore(checkpoint)
    while step < steps:
        batch = data[np.random.default_rng(step).integers(len(data), size=BATCH)]
        velocity = MOMENTUM * velocity - LEARNING_RATE * gradient(weights, batch)
        weights = weights + velocity
        step += 1
        time.sleep(pause_seconds)

        stopping = asked_to_stop
        if stopping or step % STEPS_PER_CHECKPOINT == 0:
            save(checkpoint, step, weights, velocity)
            Path(os.environ["SKYNOMAD_PROGRESS_FILE"]).write_text(str(step / steps))
        if step % STEPS_PER_REPORT == 0:
            print(f"Step {step} of {steps}: accuracy {accuracy(weights, data):.1%}", flush=True)
        if stopping:
            print(f"Asked to stop: saved step {step}", flush=True)
            sys.exit(128 + signal.SIGTERM)
    return weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="a CSV file of x, y and label")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument(
        "--pause", type=float, default=0.02, help="seconds a step, standing in for a large model"
    )
    args = parser.parse_args()

    data = np.loadtxt(args.data, delimiter=",")
    weights = train(data, args.steps, args.pause)
    output = Path(os.environ["SKYNOMAD_OUTPUT_DIR"])
    np.save(output / "weights.npy", weights)
    (output / "metrics.json").write_text(json.dumps({"accuracy": accuracy(weights, data)}))


if __name__ == "__main__":
    main()
