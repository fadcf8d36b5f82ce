"""Fit a small network to a sine wave on several nodes. Rank 0 keeps the checkpoint."""

import argparse
import os
import signal
import threading
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn


def resume(path: Path, model: nn.Module, optimizer: torch.optim.Optimizer) -> int:
    """The step to go on from. Nodes share no disk, so rank 0 sends the others what it has."""
    saved = [torch.load(path) if dist.get_rank() == 0 and path.exists() else None]
    dist.broadcast_object_list(saved)
    if saved[0] is None:
        return 0
    model.load_state_dict(saved[0]["model"])
    optimizer.load_state_dict(saved[0]["optimizer"])
    return int(saved[0]["step"])


def save(path: Path, model: nn.Module, optimizer: torch.optim.Optimizer, step: int) -> None:
    state = {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "step": step}
    torch.save(state, path.with_suffix(".tmp"))
    path.with_suffix(".tmp").replace(path)


def on_any_rank(flag: bool) -> bool:
    """SIGTERM reaches the nodes at different moments, and all must stop at the same step."""
    votes = torch.tensor(int(flag))
    dist.all_reduce(votes)
    return bool(votes)


def on_rank_0(flag: bool) -> bool:
    """Each node is asked to save at its own moment. Rank 0's request is the one that is timed."""
    answer = torch.tensor(int(flag))
    dist.broadcast(answer, src=0)
    return bool(answer)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--steps", type=int, required=True)
    steps = parser.parse_args().steps
    checkpoint = Path(os.environ["SKYNOMAD_CHECKPOINT_DIR"], "state.pt")
    request = Path(os.environ["SKYNOMAD_SAVE_FILE"])
    asked = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: asked.set())

    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 256), nn.Tanh(), nn.Linear(256, 1))
    optimizer = torch.optim.Adam(model.parameters())
    # After the optimizer, whose imports would keep the group alive. Its threads can abort an exit.
    dist.init_process_group("gloo")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    step = resume(checkpoint, model, optimizer)
    parallel = nn.parallel.DistributedDataParallel(model)
    print(f"Starting from step {step} as rank {rank} of {ranks}")

    stopping = False
    while step < steps and not stopping:
        # A batch depends on the step and the rank alone, so a resumed run sees the same data.
        x = torch.randn(64, 1, generator=torch.Generator().manual_seed(step * ranks + rank))
        optimizer.zero_grad()
        nn.functional.mse_loss(parallel(x), torch.sin(3 * x)).backward()
        optimizer.step()
        step += 1
        stopping = on_any_rank(asked.is_set())
        if on_rank_0(request.exists()) or stopping:
            # Every rank gets here at the same step, as a sharded save would need.
            if rank == 0:
                save(checkpoint, model, optimizer, step)
            dist.barrier()
            request.unlink(missing_ok=True)

    if rank == 0 and stopping:
        print(f"Asked to stop: saved step {step}")
    elif rank == 0:
        torch.save(model.state_dict(), Path(os.environ["SKYNOMAD_OUTPUT_DIR"], "model.pt"))
    del parallel  # It holds the group too.
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
