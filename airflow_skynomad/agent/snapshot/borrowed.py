"""Keeps other nodes' restored files out of this node's snapshots."""

from __future__ import annotations

from dataclasses import dataclass, field

from airflow_skynomad.checkpoints.tree import Tree


@dataclass(frozen=True)
class Borrowed:
    """The files that a restore brought from other nodes. One that the job rewrites becomes ours."""

    tree: Tree = field(default_factory=dict)
    """The other nodes' files as they were restored, by path under `Disk.state`."""

    def own(self, tree: Tree, prefix: str = "") -> Tree:
        """Return `tree` without other nodes' files. `prefix` is its path under `Disk.state`."""
        if not self.tree:
            return tree
        own = {path: node for path, node in tree.items() if self.tree.get(prefix + path) != node}
        for path in list(own):
            while (path := path.rpartition("/")[0]) in tree and path not in own:
                own[path] = tree[path]
        return own
