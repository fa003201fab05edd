"""Fine-tunes Whisper together with its filters and their compression, in noise.

pip install transformers accelerate peft
python examples/finetune_whisper.py LibriSpeech/dev-clean tuned --noises my_noises/ --lora
python examples/finetune_whisper.py LibriSpeech/dev-clean tuned --load
"""

import argparse
from pathlib import Path

import soundfile
from transformers import Trainer, TrainingArguments, WhisperForConditionalGeneration, WhisperProcessor

from torchcep.compat.transformers import Collator, attach, load

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", type=Path, help="speech at 16 kHz, in LibriSpeech's layout")
parser.add_argument("out")
parser.add_argument("--model", default="openai/whisper-tiny")
parser.add_argument("--noises", help="a folder of recordings (default: simulated noise)")
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--batch-size", type=int, default=4)
parser.add_argument("--lora", action="store_true")
parser.add_argument("--load", action="store_true", help="only transcribe, with what is saved in OUT")
arguments = parser.parse_args()

if arguments.load:
    processor, model = load(WhisperProcessor, arguments.out), load(WhisperForConditionalGeneration, arguments.out)
else:
    processor = WhisperProcessor.from_pretrained(arguments.model, language="en", task="transcribe")
    model = WhisperForConditionalGeneration.from_pretrained(arguments.model)
    attach(model, processor, learn_edges=True, learn_gamma=True, degrade={"noises": arguments.noises})

rows = []
for transcripts in sorted(arguments.data.rglob("*.trans.txt")):
    for key, text in (line.split(" ", 1) for line in transcripts.read_text().splitlines()):
        audio, _ = soundfile.read(next(transcripts.parent.glob(f"{key}.*")), dtype="float32")
        rows.append({"input_values": audio, "labels": processor.tokenizer(f" {text.capitalize()}.").input_ids})

if not arguments.load:
    if arguments.lora:
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(target_modules=["q_proj", "v_proj"]))
    settings = TrainingArguments(
        arguments.out,
        max_steps=arguments.steps,
        per_device_train_batch_size=arguments.batch_size,
        learning_rate=1e-3 if arguments.lora else 2e-5,
        gradient_checkpointing=True,
        save_strategy="no",
    )
    trainer = Trainer(model, settings, Collator(model), train_dataset=rows[2:], processing_class=processor)
    trainer.train()
    trainer.save_model()

held_out = Collator()([{"input_values": row["input_values"]} for row in rows[:2]])
tokens = model.eval().generate(**{name: value.to(model.device) for name, value in held_out.items()}, language="en")
for text in processor.batch_decode(tokens, skip_special_tokens=True):
    print(f"Heard: {text.strip()}")
