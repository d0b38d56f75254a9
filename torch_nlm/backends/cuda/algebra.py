"""The launches of the kernels that project patches and find eigenvectors."""

import torch
from torch import Tensor

from .launch import (
    LANES,
    MOST_INT,
    Launch,
    TooLarge,
    ceil_div,
    launch_of,
    per_image,
    registers_for,
    tiles,
)

_ROWS, _WARPS, _MOST_COMPONENTS, _PROJECTING_REGISTERS = 8, 4, 8, 128
# One block's rotations grow with the cube of the order. Larger matrices are left to torch.
_LARGEST_ORDER = 256
_TEAM, _MOST_WARPS, _ROTATING_REGISTERS = 8, 16, 128


def project(
    image: Tensor, basis: Tensor, out: Tensor, *, is_mirrored: bool = False
) -> list[Launch]:
    batch, components, *size = out.shape
    if max(image.shape[3:].numel(), basis.shape[1:].numel()) > MOST_INT:
        raise TooLarge
    at_once = max(n for n in range(1, _MOST_COMPONENTS + 1) if components % n == 0)
    inputs = {"image": image, "channels": image.shape[1], "components": components}
    inputs |= per_image(basis=basis)
    constants = {"kRows": _ROWS, "kComponents": at_once, "kPatchHeight": basis.shape[4]}
    launch = launch_of(
        "project",
        constants | {"kPatchWidth": basis.shape[5], "kIsMirrored": is_mirrored},
        inputs | {"size": tuple(size), "patch": tuple(basis.shape[3:])},
        {"features": out},
        blocks=batch * (components // at_once) * tiles(size, _WARPS * _ROWS, LANES),
        threads=_WARPS * LANES,
        registers=registers_for(_PROJECTING_REGISTERS, image),
    )
    return [launch]


def eigenvectors(matrices: Tensor, values: Tensor, vectors: Tensor, limit: int) -> list[Launch]:
    batch, order, _ = matrices.shape
    if order > _LARGEST_ORDER:
        raise TooLarge
    with_rows = (order + 1) * order * matrices.element_size()
    workspace = None if with_rows <= limit else torch.empty_like(vectors)
    warps = min(ceil_div(_TEAM * max(order // 2, 1), LANES), _MOST_WARPS)
    launch = launch_of(
        "eigenvectors",
        {"kOrder": order, "kRowsAreShared": workspace is None},
        {"matrices": matrices},
        {"workspace": workspace, "values": values, "vectors": vectors},
        blocks=batch,
        threads=warps * LANES,
        shared_bytes=with_rows if workspace is None else order * matrices.element_size(),
        registers=_ROTATING_REGISTERS,
    )
    return [launch]
