"""The step that times other implementations of NLM(7, 21), and two networks, on the same batch.

The networks have the layers of FFDNet and DRUNet, with random weights. Only their times count.
"""

import importlib.util
import itertools

import torch
from torch import nn
from torch.nn import functional

import torch_nlm as nlm

from .measuring import IS_DRY_RUN, milliseconds, on_gpu, record, recording_faults, warm_milliseconds
from .results import FAILED
from .workloads import BATCH, H, pictures

PATCH, SEARCH = 7, 5 if IS_DRY_RUN else 21
MARGIN = PATCH // 2 + SEARCH // 2
DEFINITIONS = (f"-DPATCH={PATCH}", f"-DSEARCH={SEARCH}", f"-DMARGIN={MARGIN}", f"-DH={H}")
PLAIN_KERNEL = """
extern "C" __global__ void plain(const float* x, float* out, int height, int width) {
  const int column = blockIdx.x * 32 + threadIdx.x, row = blockIdx.y * 8 + threadIdx.y;
  if (column >= width || row >= height) return;
  const int line = width + 2 * MARGIN, plane = line * (height + 2 * MARGIN);
  const float* here = x + 3LL * blockIdx.z * plane + (row + MARGIN) * line + column + MARGIN;
  float total = 0, sums[3] = {};
  for (int dy = -SEARCH / 2; dy <= SEARCH / 2; ++dy)
    for (int dx = -SEARCH / 2; dx <= SEARCH / 2; ++dx) {
      const float* there = here + dy * line + dx;
      float distance = 0;
      for (int c = 0; c < 3; ++c)
        for (int v = -PATCH / 2; v <= PATCH / 2; ++v)
          for (int u = -PATCH / 2; u <= PATCH / 2; ++u) {
            const int at = c * plane + v * line + u;
            distance += (here[at] - there[at]) * (here[at] - there[at]);
          }
      const float weight = __expf(-distance / float(3 * PATCH * PATCH * H * H));
      total += weight;
      for (int c = 0; c < 3; ++c) sums[c] += weight * there[c * plane];
    }
  for (int c = 0; c < 3; ++c)
    out[((3LL * blockIdx.z + c) * height + row) * width + column] = sums[c] / total;
}
"""


def add_offset(here, there, sums, total):
    """Add the pixels at one offset. The box filter takes one pass along each axis."""
    edge = PATCH // 2
    squares = (here - there).square().mean(1, keepdim=True)
    down = functional.avg_pool2d(squares, (PATCH, 1), stride=1)
    weight = torch.exp(functional.avg_pool2d(down, (1, PATCH), stride=1) / -(H**2))
    sums.addcmul_(weight, there[..., edge:-edge, edge:-edge])
    total.add_(weight)


def shift_and_box(x, add=add_offset):
    padded = functional.pad(x, [MARGIN] * 4, mode="reflect")
    height, width = (side + PATCH - 1 for side in x.shape[2:])

    def shifted(top, left):
        return padded[..., top : top + height, left : left + width]

    sums, total = torch.zeros_like(x), torch.zeros_like(x[:, :1])
    for offset in itertools.product(range(SEARCH), repeat=2):
        add(shifted(SEARCH // 2, SEARCH // 2), shifted(*offset), sums, total)
    return sums / total


def plain_cupy_kernel():
    import cupy

    kernel = cupy.RawKernel(PLAIN_KERNEL, "plain", DEFINITIONS)

    def call(x):
        count, _, height, width = x.shape
        padded, out = functional.pad(x, [MARGIN] * 4, mode="reflect"), torch.empty_like(x)
        arguments = *map(cupy.from_dlpack, (padded, out)), cupy.int32(height), cupy.int32(width)
        kernel((-(-width // 32), -(-height // 8), count), (32, 8), arguments)
        return out

    return call


def _convolution(inputs, outputs):
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)


def ffdnet():
    """The input has a fourth channel for the noise level."""
    widths = [16, *[96] * 11, 12]
    layers = [each for w in itertools.pairwise(widths) for each in (_convolution(*w), nn.ReLU())]
    return nn.Sequential(nn.PixelUnshuffle(2), *layers[:-1], nn.PixelShuffle(2))


class Residual(nn.Sequential):
    def forward(self, x):
        return x + super().forward(x)


def drunet():
    def blocks(width):
        return [
            Residual(_convolution(width, width), nn.ReLU(), _convolution(width, width))
            for _ in range(4)
        ]

    inner = Residual(*blocks(512))
    for width in (256, 128, 64):
        down = nn.Conv2d(width, 2 * width, 2, 2, bias=False)
        up = nn.ConvTranspose2d(2 * width, width, 2, 2, bias=False)
        inner = Residual(*blocks(width), down, inner, up, *blocks(width))
    return nn.Sequential(_convolution(4, 64), inner, _convolution(64, 3))


def in_half_precision(network):
    kind = torch.float32 if IS_DRY_RUN else torch.float16  # A CPU is very slow in float16.
    network.to("cuda", kind, memory_format=torch.channels_last)

    def call(x):
        inputs = functional.pad(x.to(kind), [0, 0, 0, 0, 0, 1])
        for picture in inputs.contiguous(memory_format=torch.channels_last).split(1):
            network(picture)

    return call


def on_backend(name, module):
    def call(x):
        with nlm.backend(name):
            return module(x)

    return call


@on_gpu()
@torch.no_grad()
def peers():
    x, ours = pictures(BATCH), nlm.NLM(PATCH, SEARCH, h=H)
    expected, our_ms = ours(x), warm_milliseconds(lambda: ours(x))[1]

    def time_peer(name, make, x=x, is_nlm=True):
        """Slow peers are timed once, after a warm-up on one picture or on the whole batch."""
        with recording_faults("Peers", name):
            call = make()
            output = call(x if x.is_cuda else x[:1])
            ms = milliseconds(lambda: call(x))[1]
            ms = warm_milliseconds(lambda: call(x))[1] if ms < 500 else ms
            record("Peers", name, {f"{BATCH}, ms": ms, "Over our NLM's time": ms / our_ms})
            if is_nlm:
                inside = slice(len(output)), ..., *[slice(MARGIN, -MARGIN)] * 2
                error = float((output.cuda()[inside] - expected[inside]).abs().max())
                record("Peers", name, {"Largest difference": error if error < 1e-3 else FAILED})

    def compiled():
        add = torch.compile(add_offset, fullgraph=True, dynamic=False)
        return lambda x: shift_and_box(x, add)

    time_peer("Our NLM", lambda: ours)
    time_peer("Our torch backend", lambda: on_backend("torch", ours))
    time_peer("Shift and box filter in torch", lambda: shift_and_box)
    time_peer("The same with torch.compile", compiled)
    if importlib.util.find_spec("cupy"):
        time_peer("A thread for each pixel, in CuPy", plain_cupy_kernel)
    time_peer("FFDNet's layers in fp16", lambda: in_half_precision(ffdnet()), is_nlm=False)
    time_peer("DRUNet's layers in fp16", lambda: in_half_precision(drunet()), is_nlm=False)
    threads = f"Our CPU backend, {torch.get_num_threads()} threads"
    time_peer(threads, lambda: on_backend("cpu", ours), x.cpu())
