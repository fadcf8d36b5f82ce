"""Generates programs that save in the usual ways, one system call at a time, on a virtual clock."""

import contextlib
import itertools
import os
import shutil
from typing import NamedTuple

from airflow_skynomad.agent.run.proc import OpenFiles


class Names(NamedTuple):
    pair: tuple[str, str] = ("model", "optimizer")
    state: str = "state"
    staged: str = "state.tmp"
    staging: str = "tmp-checkpoint-{}"
    trajectory: str = "trajectory"
    database: str = "db"
    part: str = "part-{}"
    series: str = "step_{}"


NAMES = (
    Names(),
    Names(("actor.pt", "temp.pt"), "temp_state.pt", "temp_state.pt.part", database="temp.db"),
    Names(
        ("temp_optimizer.pt", "optimizer.pt"),
        state="weights.new",
        staged=".tmpa8Kq2x",
        staging="{}.orbax-checkpoint-tmp",
        trajectory="run.partial",
        part="tmp/part-{}",
        series="temp/step_{}",
    ),
    Names(
        ("model.tmp", "incomplete_rows.bin"),
        state="history.csv",
        staged="history.csv~",
        trajectory="temp.dcd",
        database="metrics",
        part="part-{}.jsonl",
        series="logs/epoch={}",
    ),
    Names(("log_alpha", "history.csv"), "state.log", "state.log.tmp", part="temp_{}.npy"),
)


class Program:
    """Stands in for the job's process. It remembers each state that its directory has been in."""

    def __init__(self, folder, random, ways, pause, names):
        self.folder, self.now = folder, 1000.0
        self.states, self.names = [{}], names
        self.unfinished = [set()]
        """For each state, the files that are open, not yet renamed, or in the newest directory."""
        self.finished = []
        """The time of each save's end, and the number of the state then."""
        self.is_frozen = False
        self._random, self._pause, self._open = random, pause, set()
        self._begun = {}
        self._keep, self._prunes_first = random.choice([1, 2]), random.random() < 0.5
        self._calls, self._due = self._run(ways), self.now

    def run_for(self, seconds):
        until = self.now + seconds
        while not self.is_frozen and self._due <= until:
            self.now = max(self.now, self._due)
            self._due = self.now + 0.001 + next(self._calls)
            self.states.append(state := read_all(self.folder))
            begun = tuple(f"{top}/" for top in self._begun.values())
            self.unfinished.append(self._open | {p for p in state if f"{p}/".startswith(begun)})
        self.now = until

    def is_running(self):
        return True

    def writing(self, folder):
        return self.open_files(folder).writing

    def open_files(self, folder):
        return OpenFiles(frozenset(os.path.relpath(self.folder / p, folder) for p in self._open))

    @contextlib.contextmanager
    def frozen(self):
        self.is_frozen = True
        yield True
        self.is_frozen = False

    def _run(self, ways):
        for step in itertools.count(1):
            for way in ways:
                for _ in getattr(self, way)(step):
                    yield self._random.uniform(0, 0.3)
            self.finished.append((self.now, len(self.states) - 1))
            yield self._pause

    def _put(self, path, mode, data, offset=None):
        (self.folder / path).parent.mkdir(parents=True, exist_ok=True)
        with open(self.folder / path, mode) as file:
            if offset is not None:
                file.seek(offset)
            file.write(data)
        os.utime(self.folder / path, ns=(int(self.now * 1e9),) * 2)
        self._open.add(path)

    def _write(self, path, step):
        yield self._put(path, "wb", b"")
        for _ in range(2):
            yield self._put(path, "ab", record(step))
        yield self._open.remove(path)

    def _replace(self, staged, path, step):
        self._begun[staged] = staged
        yield from self._write(staged, step)
        (self.folder / path).parent.mkdir(exist_ok=True)
        yield os.replace(self.folder / staged, self.folder / path)

    def rename(self, step):
        yield from self._replace(self.names.staged, self.names.state, step)

    def overwrite(self, step):
        for name in self.names.pair:
            yield from self._write(name, step)

    def append(self, step):
        yield self._put(self.names.trajectory, "ab", record(step))

    def text_log(self, step):
        yield self._put("train.log", "ab", b"step %d of many, and all is well\n" % step)

    def write_ahead(self, step):
        database = self.names.database
        yield self._put(f"{database}-wal", "ab", record(step))
        if step % 3 == 1:
            for page in range(3):
                mode = "r+b" if page or step > 1 else "wb"
                yield self._put(database, mode, record(step), 100 * page)
            yield self._put(f"{database}-wal", "wb", b"")

    def prune(self, step):
        old = self.folder / self.names.series.format(step - self._keep)
        if self._prunes_first:
            yield shutil.rmtree(old, ignore_errors=True)
        new = self._begun["series"] = self.names.series.format(step)
        for name in self.names.pair:
            yield from self._write(f"{new}/{name}", step)
        yield shutil.rmtree(old, ignore_errors=True)

    def new_names(self, step):
        yield from self._replace("part.tmp", self.names.part.format(step), step)

    def rename_folder(self, step):
        staging = self._begun["staging"] = self.names.staging.format(step)
        for name in self.names.pair:
            yield from self._write(f"{staging}/{name}", step)
        self._begun["staging"] = f"checkpoint-{step}"
        yield os.replace(self.folder / staging, self.folder / f"checkpoint-{step}")
        yield shutil.rmtree(self.folder / f"checkpoint-{step - self._keep}", ignore_errors=True)


WAYS = ("rename", "overwrite", "append", "text_log", "write_ahead", "prune", "new_names")
WAYS += ("rename_folder",)


def record(step):
    return b"\0%099d" % step


def read_all(folder):
    found = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            with open(f"{parent}/{name}", "rb") as file:
                found[os.path.relpath(file.name, folder)] = file.read()
    return found
