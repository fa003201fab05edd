"""A front-end from a list of stages."""

from typing import Any, Unpack

from ..core.base import BaseFrontEnd
from ..core.options import Options, closing_stages, make_analysis, make_filterbank, with_defaults
from ..modules.arguments import snapshot
from ..stages.base import Stage
from ..stages.compose import Chain
from ..stages.compression import with_floor


class FrontEnd(BaseFrontEnd):
    """A filterbank, then `stages`, then the deltas and normalisation that the options ask for.

    Args:
        n_mels: The number of bands, unless `edges` sets it.
        filterbank: ``"mel"`` triangles, or ``"gammatone"`` filters on the ERB scale.

    Example:
        >>> from torchcep.stages import DCT, FrequencyFilter, Root
        >>> FrontEnd(Root(0.2), FrequencyFilter(), DCT(13), deltas=1).n_features
        26
    """

    def __init__(self, *stages: Stage, n_mels: int = 40, filterbank: str = "mel", **options: Unpack[Options]) -> None:
        options = with_defaults(type(self), options)
        analysis = make_analysis(options)
        filters = make_filterbank(filterbank, n_mels, options, analysis)
        if "n_mels" in self._given_by_name() and options["edges"] is not None and n_mels != filters.n_bands:
            raise ValueError(f"n_mels={n_mels} needs {n_mels + 2} edges, not {filters.n_bands + 2}. Leave n_mels out.")
        chain = Chain(*stages, *closing_stages(options["deltas"], options["normalize"]))
        chain.bind(filters.n_bands)
        super().__init__(
            analysis, filters, list(with_floor(chain, analysis.settings.floor)), output_dtype=options["output_dtype"]
        )
        self._options: Options = snapshot(options)

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        # A user's subclass may set some options itself, so only our own recipes spell all of them out.
        if self._is_ours:
            arguments = {**self._options, **arguments}
        if self._options["edges"] is not None and "n_mels" not in self._given_by_name():
            # The edges set the number of bands, and the default would contradict them.
            arguments.pop("n_mels", None)
        return arguments
