"""Everything that `import torchcep` offers. Importing this loads torch, and every subpackage that is public."""

from . import _migrations, export
from ._whole_package import LOADERS
from .analysis.entropic import design_entropic_filterbank
from .analysis.inversion import to_audio
from .core.banks import BankDesign
from .core.base import BaseFrontEnd
from .core.conventions import Conventions
from .core.loading import from_config, load
from .core.options import Options
from .core.resampling import Resample
from .core.stft import istft, stft
from .frontends import (
    AFE,
    DCC,
    DSCC,
    MFCC,
    PCEN,
    PNCC,
    CepstralTimeMatrix,
    Combined,
    DecorrelatedCepstrum,
    Fbank,
    FrontEnd,
    RootCepstrum,
    Spectrogram,
)
from .losses import MelLoss, STFTLoss
from .ops.dispatch.backends import use_backend
from .reading import read_audio
from .training.loading import load_recognizer
from .tuning.search import tune

_migrations.install()
LOADERS.clear()
