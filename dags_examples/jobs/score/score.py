"""Score each line of each input file. An output is written before the index that counts it."""

import os
from pathlib import Path


def score(line: str) -> float:
    """The share of its words that differ. Your model goes here."""
    words = line.lower().split()
    return len(set(words)) / len(words) if words else 0.0


def main() -> None:
    texts = Path(os.environ["SKYNOMAD_INPUT_DIR"], "texts")
    files = sorted(path for path in texts.rglob("*") if path.is_file())
    index = Path(os.environ["SKYNOMAD_CHECKPOINT_DIR"], "index")
    start = int(index.read_text()) if index.exists() else 0
    print(f"Starting from file {start} of {len(files)}")
    for done, path in enumerate(files[start:], start + 1):
        scores = [f"{score(line):.3f}\n" for line in path.read_text("utf-8").splitlines()]
        output = Path(os.environ["SKYNOMAD_OUTPUT_DIR"], path.relative_to(texts))
        output.parent.mkdir(parents=True, exist_ok=True)
        output.write_text("".join(scores))
        index.with_suffix(".tmp").write_text(str(done))
        index.with_suffix(".tmp").replace(index)
        Path(os.environ["SKYNOMAD_PROGRESS_FILE"]).write_text(str(done / len(files)))


if __name__ == "__main__":
    main()
