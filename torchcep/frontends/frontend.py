"""A front-end from a list of stages."""

from typing import Any, Unpack

from ..stages.base import Stage
from ..stages.block import snapshot
from .base import BaseFrontEnd
from .options import Options, closing_stages, make_analysis, make_filterbank, with_defaults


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
        if self._call[1].get("n_mels", filters.n_bands) != filters.n_bands and options["edges"] is not None:
            raise ValueError(f"n_mels={n_mels} needs {n_mels + 2} edges, not {filters.n_bands + 2}. Leave n_mels out.")
        super().__init__(analysis, filters, [*stages, *closing_stages(options["deltas"], options["normalize"])])
        self._options: Options = snapshot(options)

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        # A user's subclass may set some options itself, so only our own recipes spell all of them out.
        if type(self).__module__.startswith("torchcep."):
            arguments = {**self._options, **arguments}
        if "n_mels" in arguments:
            arguments["n_mels"] = self.filterbank.n_bands
        return arguments
