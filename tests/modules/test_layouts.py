"""NumPy arrays, `channel_axis`, and subclasses of Tensor."""

import numpy as np
import pytest
import torch
from support import DENOISERS, noisy, photo, rand

import torch_nlm as nlm

X = noisy(photo("astronaut", 24)[..., :20], 0.1)


def denoise(x, sigma=0.1, **options):
    return nlm.denoise(x, sigma, quality="fast", **options)


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor], ids=["array", "tensor"])
def test_channels_on_any_axis(axis, convert):
    output = denoise(convert(X.movedim(0, axis)), channel_axis=axis)
    assert type(output) is type(convert(X))
    assert np.array_equal(output, denoise(X).movedim(0, axis))


def test_batches_volumes_and_no_channels():
    batch = torch.stack([X, X.flip(1)])
    assert np.array_equal(denoise(X[0].numpy()), denoise(X[0]))
    assert torch.equal(denoise(X, channel_axis=None), denoise(X[:, None])[:, 0])
    assert torch.equal(
        denoise(batch.movedim(1, -1), channel_axis=-1), denoise(batch).movedim(1, -1)
    )
    assert np.array_equal(denoise(X.numpy(), spatial_dims=3), denoise(X, spatial_dims=3))


@pytest.mark.parametrize("dtype", ["u1", ">u2", "f2", ">f8"])
def test_any_array_keeps_its_type(dtype):
    array = (200 * X.clamp(0, 1)).movedim(0, -1).numpy().astype(dtype)[::-1]
    array.flags.writeable = False
    output = denoise(array, 20, channel_axis=-1)
    tensor = torch.tensor(array.astype(array.dtype.newbyteorder("=")))
    assert output.dtype == array.dtype
    assert np.array_equal(output, denoise(tensor, 20, channel_axis=-1))


def test_sigma_and_masks_follow_the_layout():
    sigma, mask = 0.05 + 0.1 * rand(*X.shape).float(), rand(*X.shape[1:]) < 0.2
    expected = denoise(X, sigma, mask=mask).movedim(0, -1)
    array, levels = (each.movedim(0, -1).numpy() for each in (X, sigma))
    assert np.allclose(
        denoise(array, levels, mask=mask.numpy(), channel_axis=-1), expected, atol=1e-5
    )
    masked = np.ma.array(array, mask=np.repeat(mask.numpy()[..., None], 3, -1))
    output = denoise(masked, levels, channel_axis=-1)
    assert np.allclose(output.data, expected, atol=1e-5)
    assert np.array_equal(output.mask, masked.mask)


def test_a_narrow_picture_is_no_longer_ambiguous():
    assert denoise(rand(9, 3, 8).numpy(), channel_axis=-1).shape == (9, 3, 8)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((8, 8, 3), {}, "is ambiguous"),
        ((3, 8, 8), {}, "is ambiguous"),
        ((8, 8, 3), {"channel_axis": None}, "pass channel_axis=-1"),
        ((8, 8), {"channel_axis": -1}, "must have 2 spatial axes"),
        ((8, 8, 3), {"channel_axis": 3}, "channel_axis must be at most"),
    ],
)
def test_nothing_is_guessed(shape, options, message):
    with pytest.raises(ValueError, match=message):
        denoise(np.zeros(shape), **options)


class Located(torch.Tensor):
    """Carries its affine through torch's functions, as MONAI's MetaTensor does."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        if isinstance(result, cls) and isinstance(args[0], cls):
            result.__dict__.update(args[0].__dict__)
        return result


@pytest.mark.parametrize("name", DENOISERS)
def test_a_subclass_is_kept_as_torchs_layers_keep_it(name):
    module, x = DENOISERS[name](), X.clone().requires_grad_().as_subclass(Located)
    x.affine = "2 mm"
    for output in (module(x, 0.1), module.analyze(x, 0.1).output):
        assert (type(output), output.affine, output.requires_grad) == (Located, "2 mm", True)
        assert torch.allclose(output, module(X, 0.1), atol=1e-6)
    assert nlm.transforms.Denoise(denoiser=module, sigma=0.1)(x).affine == "2 mm"
