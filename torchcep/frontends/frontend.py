"""A front-end from a list of stages."""

from typing import Any, Unpack

from ..core.banks import Bank, is_matrix, make_filterbank
from ..core.base import BaseFrontEnd
from ..core.options import Options, closing_stages, make_analysis, with_defaults
from ..modules.arguments import snapshot
from ..modules.base import is_customized
from ..stages.base import Stage
from ..stages.compose import Chain
from ..stages.compression import with_floor
from ..stages.degrade import Degrade


class FrontEnd(BaseFrontEnd):
    """A filterbank, then `stages`, then the deltas and normalisation that the options ask for.

    Args:
        *stages: What follows the filterbank. A `Degrade` may come first, which is the same as the ``degrade`` option.
        n_mels: The number of bands, from 1 to 2,048, unless `edges` or a matrix sets it.
        filterbank: ``"mel"`` triangles; ``"gabor"`` or ``"sinc"`` filters on the same edges; ``"gammatone"`` or
            ``"digital_gammatone"`` filters on the ERB scale; ``"slaney"``, as librosa's; ``"htk_hz"``, as torchaudio's;
            a `BankDesign`; or a matrix of ``(bands, n_fft // 2 + 1)``.
        **options: Those of `Options`.

    Shape:
        ``(..., samples)`` to ``(..., n_features, frames)``.

    Example:
        >>> from torchcep.stages import DCT, FrequencyFilter, Root
        >>> FrontEnd(Root(0.2), FrequencyFilter(), DCT(13), deltas=1).n_features
        26
    """

    _make_filterbank = staticmethod(make_filterbank)

    def __init__(self, *stages: Stage, n_mels: int = 40, filterbank: Bank = "mel", **options: Unpack[Options]) -> None:
        options = with_defaults(type(self), options)
        if stages and isinstance(stages[0], Degrade):
            if options["degrade"]:
                raise ValueError("Degrade is given twice: as the first stage, and as degrade=. Leave one out.")
            options["degrade"], stages = stages[0], stages[1:]
        analysis = make_analysis(options)
        filters = self._make_filterbank(filterbank, n_mels, options, analysis)
        if "n_mels" in self._given_by_name() and n_mels != filters.n_bands:
            needed = (
                f"{n_mels} rows, not {filters.n_bands}"
                if is_matrix(filterbank)
                else f"{n_mels + 2} edges, not {filters.n_bands + 2}"
            )
            raise ValueError(f"n_mels={n_mels} needs {needed}. Leave n_mels out.")
        chain = Chain(*stages, *closing_stages(options["deltas"], options["normalize"]))
        chain.bind(filters.n_bands)
        floored = list(with_floor(chain, analysis.settings.floor))
        super().__init__(
            analysis,
            filters,
            floored,
            input_rate=options["input_rate"],
            degrade=options["degrade"],
            output_dtype=options["output_dtype"],
            time_major=options["time_major"],
        )
        sizes = {name: getattr(analysis.settings, name) for name in ("win_length", "hop_length", "n_fft", "floor")}
        self._options: dict[str, Any] = snapshot({**options, **sizes, "filterbank": filterbank})

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        # A user's subclass may set some options itself, so only our own recipes spell all of them out.
        if self._is_ours:
            resolved = {name: value for name, value in self._options.items() if arguments.get(name) is None}
            # Save the resolved Degrade, so that new defaults cannot alter old files.
            arguments = {**arguments, **resolved, **self._adjusted, "degrade": self.degrade}
            if "stages" in arguments:
                arguments["stages"] = [stage for stage in arguments["stages"] if not isinstance(stage, Degrade)]
        sized_otherwise = self._options["edges"] is not None or is_matrix(arguments.get("filterbank", "mel"))
        if sized_otherwise and "n_mels" not in self._given_by_name():
            # The edges or the matrix set the number of bands, and the default would contradict them.
            arguments.pop("n_mels", None)
        return arguments

    def extra_repr(self) -> str:
        shown = super().extra_repr().split(", ")
        return ", ".join(each for each in shown if not each.startswith("n_mels=") or "n_mels" in self.arguments())


def refuse_own_code(owner: str, part: FrontEnd) -> None:
    """For a front-end that borrows the filterbank and each stage of `part`, and never calls it or its chain."""
    if is_customized(part, if_unknown=False) or is_customized(vars(part)["_modules"]["stages"], if_unknown=False):
        raise ValueError(
            f"{owner} runs only the filterbank and each stage of {type(part).__name__}, so a hook on it or on its "
            "`stages`, or a forward of its own, would be lost. Make that work a stage, or hook one of the stages."
        )
