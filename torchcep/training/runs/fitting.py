"""Training a recogniser: the network on Lightning, or the HMMs by Baum-Welch."""

import logging
import os
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.utils.data import DataLoader

from ..._files.paths import atomic_path
from ..._progress import is_watched
from ...core.inspection import operands_of, plan_of
from ...frontends import Fbank
from ...ops.dispatch.operations import fused
from ...ops.settings import NONE
from .. import processes
from ..bench.conditions import CLEAN, Condition
from ..bench.evaluation import evaluate
from ..config import Config
from ..data.batches import Batch, Batches, Clips, ShuffledByLength
from ..data.lead_ins import lead_in_samples
from ..models.hmm import WordHMMs
from ..models.network import Network
from ..models.recognizer import Recognizer
from .history import History
from .muon import Muon


class Fitting(NamedTuple):
    recognizer: Recognizer
    config: Config
    batches: Batches
    validation: Clips
    history: History
    progress: bool

    def validation_errors(self) -> float:
        scores = evaluate(self.recognizer, self.validation, [Condition(CLEAN)], unit=self.config.test.unit)
        return scores.error_rates()[CLEAN]


class _Task(lightning.LightningModule):
    def __init__(self, fitting: Fitting, sampler: ShuffledByLength, checkpoint: Path) -> None:
        super().__init__()
        self._fitting, self._config, self._sampler, self._checkpoint = fitting, fitting.config, sampler, checkpoint
        self._losses: list[Tensor] = []
        # Checkpoints hold their tensors under this spelling.
        self.recogniser = fitting.recognizer

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Lightning opens the loader before it tells the sampler which epoch it resumes.
        self._sampler.set_epoch(checkpoint["epoch"] + 1)

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        # Seeding each step makes a resumed run equal to one that was never stopped.
        torch.manual_seed(hash((self._config.seed, self.global_step, self.global_rank)) % 2**63)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        """Lengths stay on the host, where they can be checked without waiting for a GPU."""
        return batch._replace(waveforms=batch.waveforms.to(device, non_blocking=device.type == "cuda"))

    def training_step(self, batch: Batch) -> Tensor:
        network = self.recogniser.acoustic
        assert isinstance(network, Network)
        targets = [self.recogniser.vocabulary.encode(text) for text in batch.texts]
        loss = network.loss(*self.recogniser.features(batch.waveforms, batch.lengths, batch.lead_in), targets)
        self._losses.append(loss.detach())
        if self.trainer.progress_bar_callback is not None:
            self.log("loss", loss, prog_bar=True, logger=False, batch_size=len(targets))
        return loss

    def on_train_epoch_end(self) -> None:
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise ValueError("Training diverged to NaN. Lower train.learning_rate.")
        losses, self._losses = processes.gathered(float(torch.stack(self._losses).mean())), []
        errors = self._fitting.validation_errors()
        row = {"epoch": self.current_epoch + 1, "loss": sum(losses) / len(losses), "validation_errors": errors}
        self._fitting.history.add(row, self.global_step)
        if self._fitting.progress and self.trainer.progress_bar_callback is None:
            processes.say(f"Epoch {row['epoch']}: loss {row['loss']:.3f}, validation errors {errors:.1%}")
        self.log("validation_errors", errors, prog_bar=True, logger=False, sync_dist=True)
        # A kill while writing must not cost the last good checkpoint.
        with atomic_path(self._checkpoint) if self.trainer.is_global_zero else nullcontext(self._checkpoint) as path:
            # Every process takes part, and only the first writes.
            self.trainer.save_checkpoint(path)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        settings, network = self._config.train, self.recogniser.acoustic
        assert isinstance(network, Network)
        matrices = network.hidden_matrices() if settings.optimizer == "muon" else []
        # By default there is one group, which is also what older checkpoints hold.
        groups: list[dict[str, Any]] = [{"params": matrices, "muon": True}] if matrices else []
        if settings.frontend_learning_rate is not None:
            groups.append({"params": [*self.recogniser.frontend.parameters()], "lr": settings.frontend_learning_rate})
        apart = {weight for group in groups for weight in group["params"]}
        groups.insert(0, {"params": [weight for weight in self.parameters() if weight not in apart]})
        kind = Muon if matrices else torch.optim.AdamW
        optimizer = kind(groups, settings.learning_rate, weight_decay=settings.weight_decay, foreach=True)
        rates = [group["lr"] for group in optimizer.param_groups]
        steps = max(int(self.trainer.estimated_stepping_batches), 10)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rates, steps, pct_start=0.15)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def fit_network(fitting: Fitting, checkpoint: Path, resumes: bool) -> None:
    """Writes `checkpoint` after each epoch."""
    recognizer, config, batches, *_, progress = fitting
    for library in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(library).setLevel(logging.WARNING)
    settings, world_size = config.train, processes.world_size()
    devices = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    sampler = ShuffledByLength(batches.clips.seconds, settings.batch_size, config.seed, processes.rank(), world_size)
    loader = DataLoader(
        batches.in_streams(lead_in_samples(recognizer.frontend), config.augment.streams),
        batch_size=None,
        sampler=sampler,
        num_workers=settings.workers,
        persistent_workers=settings.workers > 0,
    )
    if settings.accelerator not in ("auto", "cpu") and not getattr(torch, settings.accelerator).is_available():
        raise ValueError(f"train.accelerator={settings.accelerator}, but this machine has no such device.")
    if resumes and not zipfile.is_zipfile(checkpoint):
        raise ValueError(f"{checkpoint} is damaged, so the run cannot resume. Pass --overwrite to start again.")
    has_bar = progress and is_watched(sys.stdout)
    # Lightning's own choice would take a Mac's GPU, where the front-end has no kernel and CTC may have none either.
    automatic = "cuda" if torch.cuda.is_available() else "cpu"
    trainer = lightning.Trainer(
        accelerator=automatic if settings.accelerator == "auto" else settings.accelerator,
        devices=devices,
        num_nodes=world_size // devices,
        strategy="ddp" if world_size > 1 else "auto",
        precision=settings.precision,  # type: ignore[arg-type]
        max_epochs=settings.epochs,
        gradient_clip_val=5.0,
        use_distributed_sampler=False,
        # Left to itself, Lightning takes SLURM's or MPI's variables for its own launch.
        plugins=[TorchElasticEnvironment() if TorchElasticEnvironment.detect() else LightningEnvironment()],
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=has_bar,
        callbacks=[TQDMProgressBar(refresh_rate=10)] if has_bar else [],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(does not have many workers|LeafSpec|`srun` command).*")
        task = _Task(fitting, sampler, checkpoint)
        trainer.fit(task, loader, ckpt_path=checkpoint if resumes else None, weights_only=True)
    recognizer.to(trainer.strategy.root_device)
    if world_size > 1:
        # Each process has batch statistics of its own; all must test the model that the first one saves.
        for buffer in recognizer.acoustic.buffers():
            torch.distributed.broadcast(buffer, 0)


def fit_hmms(fitting: Fitting) -> None:
    # Only the HMMs need hmmlearn, which has no wheel for the newest Python.
    from ..models.hmm_training import Example, train_hmms

    recognizer, config, batches, _, history, progress = fitting
    model, frontend = recognizer.acoustic, recognizer.frontend
    assert isinstance(model, WordHMMs)
    if processes.world_size() > 1:
        raise ValueError("model.type=hmm trains in one process. Start it without torchrun.")
    if next(frontend.parameters(), None) is not None:
        processes.say("HMMs give no gradient, so the front-end's learnable values stay where they start.")

    spectral = frontend
    if frontend.filterbank is None:
        spectral = Fbank(sample_rate=frontend.sample_rate, n_mels=23).to(frontend.window.device)

    def example(batch: Batch) -> Example:
        def power() -> Tensor:
            operands = operands_of(spectral, batch.waveforms, batch.lengths)._replace(matrix=None, exponents=None)
            return fused(
                operands, plan_of(frontend).settings._replace(compression=NONE, preemphasis=0.0, power=2.0)
            ).sum(1)

        words = torch.tensor([recognizer.vocabulary.encode(text)[0] for text in batch.texts])
        return *recognizer.features(batch.waveforms, batch.lengths), words, power

    def examples(epoch: int) -> Iterator[Example]:
        return map(example, batches.in_order(epoch, most_seconds=512))

    for number, loss in enumerate(train_hmms(model, examples, config.train.epochs, progress), 1):
        history.add({"epoch": number, "loss": loss, "validation_errors": fitting.validation_errors()}, number)
    # The counts that a run reports are those of its test.
    model.live_states = model.decoded_frames = 0
