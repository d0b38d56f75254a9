"""Tensors that are made once."""

import torch

from torch_nlm import ops
from torch_nlm.core.constants import constant

CPU = torch.device("cpu")


def test_an_operator_keeps_none_between_calls():
    """In a compiled call's CUDA graph, its memory would be handed out again."""
    made = []

    def compute(x):
        made.append(constant(CPU, x.dtype, (2.0, 3.0)))
        return x * made[-1]

    scaled = ops.opaque("scaled_in_a_test(Tensor x) -> Tensor", torch.empty_like, compute)
    assert scaled(torch.ones(2)).tolist() == scaled(torch.ones(2)).tolist() == [2, 3]
    assert made[0] is made[1]
    for _ in range(2):
        torch.ops.torch_nlm.scaled_in_a_test(torch.ones(2))
    assert len({id(each) for each in made}) == 3
