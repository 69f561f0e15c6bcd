"""What the groups of methods of `VDAResults` share."""

from typing import Any

from vdastat.design.cells import read_from
from vdastat.models.fitted import Fitted
from vdastat.models.model import Model


class ResultsBase:
    _fitted: Fitted

    @property
    def _model(self) -> Model:
        return self._fitted.model

    def _new(self, data: Any, layer: str | None, use_raw: bool | None) -> Any:
        return read_from(data, self._model.setup.design.assay, layer, use_raw)
