"""The other nodes' files that a restore put on this disk. Until rewritten, they are not ours."""

from __future__ import annotations

from dataclasses import dataclass, field

from airflow_skynomad.checkpoints.tree import Tree


@dataclass(frozen=True)
class Borrowed:
    tree: Tree = field(default_factory=dict)
    """As restored, by path under `Disk.state`."""

    def own(self, tree: Tree, prefix: str = "") -> Tree:
        """`tree` without them. `prefix` leads from `Disk.state` to it."""
        if not self.tree:
            return tree
        own = {path: node for path, node in tree.items() if self.tree.get(prefix + path) != node}
        for path in list(own):
            while (path := path.rpartition("/")[0]) in tree and path not in own:
                own[path] = tree[path]
        return own
