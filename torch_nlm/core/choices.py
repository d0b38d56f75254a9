"""The names that arguments choose among, as types. `typing.get_args` lists them."""

from typing import Literal, get_args

Quality = Literal["fast", "balanced", "best"]
NoiseName = Literal["auto", "gaussian", "poisson-gaussian", "correlated", "rician"]
CenterName = Literal["one", "zero", "max", "stein"]
PatchWeights = Literal["uniform", "gaussian"]
Aggregation = Literal["pixel", "patch"]
Components = int | Literal["auto"]
DrawnComponents = int | Literal["random"] | None
Selection = Literal["svd", "mean-gradient"]
OutlierChoice = Literal["remove", "keep"]
SigmaMethod = Literal["eigen", "wavelet"]

QUALITIES = get_args(Quality)
