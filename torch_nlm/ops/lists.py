"""Reductions over a list of tensors, as a pointwise function has for an argument's rows."""

import functools
import operator
from collections.abc import Sequence

import torch
from torch import Tensor


def total(values: Sequence[Tensor]) -> Tensor:
    return functools.reduce(operator.add, values)


def mean(values: Sequence[Tensor]) -> Tensor:
    return total(values) / len(values)


def dot(values: Sequence[Tensor], weights: Sequence[Tensor | float]) -> Tensor:
    return total([value * weight for value, weight in zip(values, weights, strict=True)])


def greatest(values: Sequence[Tensor]) -> Tensor:
    return functools.reduce(torch.maximum, values)


def least(values: Sequence[Tensor]) -> Tensor:
    return functools.reduce(torch.minimum, values)
