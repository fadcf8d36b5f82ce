"""Simulates a checkpoint directory, for testing the choice of snapshots without files or waits."""

import itertools
import stat
from pathlib import PurePosixPath

from airflow_skynomad.agent.snapshot.commits import Commits
from airflow_skynomad.agent.snapshot.instants import Ending, Ready, choose
from airflow_skynomad.agent.snapshot.scans import Scan
from airflow_skynomad.agent.snapshot.tracker import Tracker
from airflow_skynomad.checkpoints.tree import Node

PARTS = ("model.bin", "optimizer.bin", "state.json")


def parts(*steps):
    return {f"checkpoint-{step}/{name}" for step in steps for name in PARTS}


def longest_gap(folder):
    return max(b - a for a, b in itertools.pairwise([0, *folder.times, folder.now - 1000]))


class Folder:
    """A fake checkpoint directory on a virtual clock, which is scanned once a second."""

    def __init__(self, restored=(), age=1000, **options):
        self.now, self.tree, self.open, self.appended = 1000.0 - age, {}, set(), set()
        self.commit_ns, self.inodes, self.saves = None, itertools.count(1), []
        for path in restored:
            self.write(path)
        self.now = 1000.0
        self.tracker = Tracker(self.view(), **options)
        self.commits, self.clean = Commits(self.tracker, False), []

    def tick(self):
        self.now += 0.001
        return int(self.now * 1e9)

    def write(self, path, size=10_000, keep_open=False):
        for parent in PurePosixPath(path).parents[:-1]:
            self.tree[str(parent)] = Node(stat.S_IFDIR)
        self.tree[path] = Node(stat.S_IFREG, size, self.tick(), next(self.inodes))
        self.open = self.open | {path} if keep_open else self.open - {path}

    def append(self, path, size=10):
        if path not in self.tree:
            return self.write(path, size)
        node = self.tree[path]
        self.tree[path] = node._replace(size=node.size + size, mtime_ns=self.tick())
        self.appended.add(path)

    def change(self, path):
        """Update a file in place, as a database does."""
        self.tree[path] = self.tree[path]._replace(mtime_ns=self.tick())

    def delete(self, top):
        self.tree = {p: n for p, n in self.tree.items() if not f"{p}/".startswith(f"{top}/")}

    def rename(self, old, new):
        for path in [p for p in self.tree if f"{p}/".startswith(f"{old}/")]:
            self.tree[new + path.removeprefix(old)] = self.tree.pop(path)

    def commit(self):
        self.commit_ns = self.tick()

    def view(self):
        appended = frozenset(self.appended)
        text = frozenset(path for path in appended if not path.endswith(".bin"))
        return Scan(self.now, dict(self.tree), frozenset(self.open), appended, text, self.commit_ns)

    def look(self, seconds=1, ending=None):
        for _ in range(seconds):
            self.now = int(self.now) + 1.0
            self.tracker.observe(self.view())
            self.commits.observe()
            self.appended = set()
            if self.commits.are_used:
                verdict = self.commits.choose(ending)
            else:
                verdict = choose(self.tracker, ending)
            if isinstance(verdict, Ready) and verdict.saved_at:
                self.tracker.taken(verdict.tree)
                self.commits.taken()
                self.clean.append(verdict.doubt is None)
                files = {path for path, node in verdict.tree.items() if node.is_file}
                self.saves.append((self.now - 1000, files))
            elif isinstance(verdict, Ready) and self.now % 60 == 0:  # Only logs are new.
                self.tracker.taken(verdict.tree)
        return verdict

    def signal(self):
        self.tracker.signalled(self.view())

    def end(self, ending=Ending.ASKED):
        self.open = set()
        return self.look(ending=ending)

    @property
    def times(self):
        return [at for at, _ in self.saves]
