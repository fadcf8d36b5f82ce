"""Teach distilgpt2 the times table. It resumes from the Trainer's own checkpoint-N directories."""

import argparse
import os
import signal
from pathlib import Path
from typing import Any

from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    DataCollatorForLanguageModeling,
    Trainer,
    TrainerCallback,
    TrainerControl,
    TrainerState,
    TrainingArguments,
)
from transformers.trainer_utils import get_last_checkpoint

MODEL = "distilbert/distilgpt2"


class SaveWhenAsked(TrainerCallback):
    """The file appears when a save is worth its time. Deleting it says that the save is done."""

    def __init__(self) -> None:
        self.request = Path(os.environ["SKYNOMAD_SAVE_FILE"])

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any
    ) -> None:
        control.should_save |= self.request.exists()

    def on_save(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any
    ) -> None:
        self.request.unlink(missing_ok=True)


class SaveOnSigterm(TrainerCallback):
    """Finishes the step under way, saves, and stops."""

    def __init__(self) -> None:
        self.asked = False
        signal.signal(signal.SIGTERM, self._ask)

    def _ask(self, *_: object) -> None:
        self.asked = True

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any
    ) -> None:
        print(f"Starting from step {state.global_step}")

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: Any
    ) -> None:
        if self.asked:
            control.should_save = control.should_training_stop = True


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--steps", type=int, required=True)
    steps = parser.parse_args().steps
    checkpoints = os.environ["SKYNOMAD_CHECKPOINT_DIR"]

    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    tokenizer.pad_token = tokenizer.eos_token
    text = [f"{a} times {b} is {a * b}." for a in range(50) for b in range(50)]

    sigterm = SaveOnSigterm()
    trainer = Trainer(
        model=AutoModelForCausalLM.from_pretrained(MODEL),
        args=TrainingArguments(
            output_dir=checkpoints,
            max_steps=steps,
            per_device_train_batch_size=4,
            lr_scheduler_type="constant",
            save_strategy="no",
            save_total_limit=2,
            logging_steps=10,
            disable_tqdm=True,
            report_to="none",
        ),
        train_dataset=[tokenizer(line) for line in text],
        data_collator=DataCollatorForLanguageModeling(tokenizer, mlm=False),
        callbacks=[SaveWhenAsked(), sigterm],
    )
    trainer.train(resume_from_checkpoint=get_last_checkpoint(checkpoints))
    if sigterm.asked:
        print(f"Asked to stop: saved step {trainer.state.global_step}")
    else:
        trainer.save_model(os.environ["SKYNOMAD_OUTPUT_DIR"])


if __name__ == "__main__":
    main()
