"""The code under "When to save" in docs/reference/learning.md, run as it is printed there."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# Both programs make the agent's request during the steps in ASK_AT. As each save begins, they
# note its step and whether the request still stands: the agent times a save by the file's end.
PRELUDE = """
import json, os, sys
from pathlib import Path
import torch

ASK_AT, asked, saves = json.loads(sys.argv[1]), Path(os.environ["SKYNOMAD_SAVE_FILE"]), []
"""

LOOP = """
start, STEPS, checkpoint, model = 0, 8, Path("state.pt"), torch.nn.Linear(1, 1)

def train(step):
    model.bias.data.fill_(step + 1)
    if step + 1 in ASK_AT:
        asked.touch()

def save(state, path, save=torch.save):
    saves.append([state["step"], asked.exists()])
    save(state, path)

torch.save = save

SNIPPET

kept = [int(torch.load(checkpoint)["model"]["bias"])] if checkpoint.exists() else []
"""

TRAINER = """
from transformers import Trainer, TrainerCallback, TrainingArguments

SNIPPET

class Model(torch.nn.Linear):
    def forward(self, x):
        if trainer.state.global_step + 1 in ASK_AT:
            asked.touch()
        return {"loss": super().forward(x).square().mean()}

class Noting(Trainer):
    def save_model(self, *arguments, **named):
        saves.append([self.state.global_step, asked.exists()])
        super().save_model(*arguments, **named)

arguments = TrainingArguments(
    "out", max_steps=8, save_strategy="no", save_total_limit=1, use_cpu=True, report_to="none"
)
data = [{"x": torch.ones(1)}] * 64
trainer = Noting(Model(1, 1), arguments, train_dataset=data, callbacks=[SaveWhenAsked()])
trainer.train()
states = Path("out").glob("checkpoint-*/trainer_state.json")
kept = [json.loads(state.read_text())["global_step"] for state in states]
"""

REPORT = 'Path("report.json").write_text(json.dumps([saves, kept]))'


def snippet(words):
    section = (
        (ROOT / "docs/reference/learning.md")
        .read_text()
        .split("## When to save")[1]
        .split("\n## ")[0]
    )
    (found,) = (code for code in re.findall(r"```python\n(.*?)```", section, re.S) if words in code)
    return found


@pytest.mark.parametrize(
    ("program", "words"),
    [(LOOP, "torch.save"), (TRAINER, "TrainerCallback")],
    ids=["loop", "trainer"],
)
def test_a_snippet_saves_only_when_asked_and_then_deletes_the_request(program, words, tmp_path):
    request, code = tmp_path / "save", PRELUDE + program.replace("SNIPPET", snippet(words)) + REPORT
    subprocess.run(
        [ROOT / ".venv-torch/bin/python", "-c", code, "[3, 6]"],
        cwd=tmp_path,
        env=os.environ | {"SKYNOMAD_SAVE_FILE": str(request), "HF_HUB_OFFLINE": "1"},
        check=True,
    )
    saves, kept = json.loads((tmp_path / "report.json").read_text())
    assert saves == [[3, True], [6, True]]
    assert (kept, request.exists()) == ([6], False)
