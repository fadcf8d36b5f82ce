"""Explains why a job died and how to fix it. Each text leaves off its final full stop."""

from __future__ import annotations

import codecs
import contextlib
import re
import shutil
import signal
from collections.abc import Sequence
from pathlib import Path

_FULL_BYTES = 10**7
_LESS_MEMORY = "Use smaller batches or fewer workers, or a machine type with more memory"
_DISK = (
    "The disk is full. It must hold the inputs, the checkpoint and a second copy of what changed: "
    "raise the placement's disk_gb, or keep fewer saves"
)
_SHARED_MEMORY = (
    "Shared memory (/dev/shm) has probably run out, or a mapped file was cut short or met a full "
    "disk. Use fewer data loader workers, or a machine type with more memory"
)
_BY_OUTPUT = {
    r"CUDA (error: )?out of memory|CUDA_ERROR_OUT_OF_MEMORY|cudaErrorMemoryAllocation"
    r"|CUBLAS_STATUS_ALLOC_FAILED|RESOURCE_EXHAUSTED: Out of memory|OOM when allocating": (
        "The GPU ran out of memory. Use smaller batches, or a GPU with more memory"
    ),
    r"(insufficient|out of) shared memory|unable to (write to file|allocate shared memory).*"
    r"(</torch_|shm)": _SHARED_MEMORY,
    r"No space left on device|Disk quota exceeded|database or disk is full": _DISK,
    r"\bMemoryError\b|ArrayMemoryError|std::bad_alloc|(Cannot|can't) allocate memory": (
        f"The machine ran out of memory. {_LESS_MEMORY}"
    ),
}
_LOST_PEER = re.compile(
    r"Connection (reset|closed) by (remote )?peer|Broken pipe|remote process exited|ncclRemoteError"
)
_BY_SIGNAL = {
    signal.SIGKILL: f"SIGKILL usually means that the machine ran out of memory. {_LESS_MEMORY}",
    signal.SIGSEGV: (
        "SIGSEGV is a segmentation fault: a crash in native code, often from libraries built for "
        "other versions of each other or of CUDA. PYTHONFAULTHANDLER=1 in env shows where"
    ),
    signal.SIGBUS: f"SIGBUS is a bus error. {_SHARED_MEMORY}",
    signal.SIGILL: (
        "SIGILL is an illegal instruction: a program was built for a CPU with features that this "
        "one lacks, such as AVX-512. Build it without -march=native, or change the machine type"
    ),
    signal.SIGABRT: "SIGABRT means that native code gave up. Its last lines should say why",
    signal.SIGFPE: "SIGFPE is an arithmetic error in native code, such as a division by zero",
}
_BY_CODE = {
    126: (
        "Code 126 means that a file could not be executed. Make it executable with chmod +x, "
        "give it a #! line or name its interpreter, and check that it was built for this CPU"
    ),
    127: (
        "Code 127 means that a command was not found. Install it in setup or the image, write "
        "./name for a file in workdir, and keep $PATH in any PATH that env sets"
    ),
}
_WORKERS_SIGNAL = re.compile(r"Signal (\d+) \(SIG\w+\) received by PID")
"""torchrun prints this when a signal kills a worker, and then exits with code 1."""


def explain(
    code: int, output: str = "", *, has_run_out_of_memory: bool = False, is_disk_full: bool = False
) -> str | None:
    """Return the likely cause of an exit code and its fix, or None.

    For a signal, `code` is its negative, or 128 plus its number if a shell reported it.
    """
    number = -code if code < 0 else code - 128
    if number <= 0 and (worker := _WORKERS_SIGNAL.search(output)):
        number = int(worker[1])
    if has_run_out_of_memory and (number == signal.SIGKILL or re.search(r"[Kk]illed", output)):
        return f"The machine ran out of memory, and the kernel killed a process. {_LESS_MEMORY}"
    if is_disk_full:
        return _DISK
    # A job may have recovered from an error that it printed, so a signal is better evidence.
    # SIGABRT is the exception, since it names no cause.
    by_signal = next((text for each, text in _BY_SIGNAL.items() if each == number), None)
    by_output = next((text for sign, text in _BY_OUTPUT.items() if re.search(sign, output)), None)
    if number == signal.SIGABRT:
        return by_output or by_signal
    return by_signal or _BY_CODE.get(code) or by_output


def has_lost_a_peer(output: str) -> bool:
    return bool(_LOST_PEER.search("\n".join(output.splitlines()[-20:])))


def explain_existing_folder(output: str, paths: Sequence[str]) -> str | None:
    """Return advice if the job failed because its checkpoint or output folder exists, else None."""
    for line in reversed(output.splitlines()[-20:]):
        named = [p for p in paths if re.search(rf"{re.escape(Path(p).name)}/?['\"\u2019]", line)]
        if named and "File exists" in line:
            return f"{named[0]!r} is there from the start. Create it with exist_ok=True or mkdir -p"
    return None


def find_script_problem(argv: Sequence[str], script: str | None, folder: Path) -> str | None:
    """Return a warning if the command or a script that it runs has CRLF line endings or a BOM."""
    if script and "\r\n" in script:
        return "Its text has Windows line endings (CRLF), which bash takes as part of each line"
    commands = [list(argv)]
    if script:
        commands = [re.findall(r"[^\s'\"]+", part) for part in re.split(r"[;&|()\n]", script)]
    for words in commands:
        for index, word in enumerate(words):
            is_shell = word.endswith((".sh", ".bash")) or words[:index] in (["bash"], ["sh"])
            is_run = is_shell or (index == 0 and "/" in word)
            if is_run and (fault := _encoding_problem(folder / word, is_shell)):
                return f"{word} was saved with {fault}. Save it as UTF-8 with LF and no BOM"
    return None


def _encoding_problem(path: Path, is_shell: bool) -> str | None:
    with contextlib.suppress(OSError, ValueError):
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(4096)
        if start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "a byte-order mark (BOM), which spoils its first line"
        if re.match(rb"(?s).*?\r" if is_shell else rb"#![^\n]*\r", start):
            return "Windows line endings (CRLF), which Linux takes as part of each line"
    return None


def oom_kills() -> int:
    """Return how many processes the kernel has killed for lack of memory."""
    with contextlib.suppress(OSError):
        if found := re.search(r"oom_kill (\d+)", Path("/proc/vmstat").read_text()):
            return int(found[1])
    return 0


def is_full(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        return shutil.disk_usage(folder).free < _FULL_BYTES
    return False
