"""The transform finds a training sample's images, and leaves the rest as it is."""

import collections
import pickle

import numpy as np
import PIL.Image
import pytest
import torch
from support import noisy, photo, rand
from torchvision import tv_tensors

import torch_nlm as nlm

pytestmark = pytest.mark.filterwarnings("error:transforms.Denoise")

FILTER = nlm.NLM(3, 7, h=40)
PIXELS = noisy(255 * photo("astronaut", 48), 12).clamp(0, 255).byte()
REGIONS = (torch.arange(48)[:, None] // 16 + torch.arange(48) // 20).byte()[None]
KINDS = {
    "tensor": lambda x: x,
    "array": lambda x: x.permute(1, 2, 0).squeeze(-1).numpy().copy(),
    "array, channels first": lambda x: x.numpy(),
    "PIL": lambda x: PIL.Image.fromarray(KINDS["array"](x)),
}
MASKS = {
    **{kind: make(REGIONS) for kind, make in KINDS.items()},
    "palette": KINDS["PIL"](REGIONS).convert("P"),
    "floats": REGIONS.float(),
    "bool": REGIONS > 1,
    "scattered classes": KINDS["PIL"]((20 * rand(1, 48, 48)).byte()),
    "soft": (torch.arange(48.0)[:, None] + 0.37 * torch.arange(48) - 30).div(9).clamp(0, 1),
    "boxes": 40 * rand(12, 4),
    "tv_tensor": tv_tensors.Mask(PIXELS),
}


def transform(**options):
    return nlm.transforms.Denoise(denoiser=FILTER, **options)


def is_denoised(output, kind):
    expected = KINDS[kind](FILTER(PIXELS))
    return type(output) is type(expected) and np.array_equal(output, expected)


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_mask_stays_in_any_place(kind, mask):
    image, mask, call = KINDS[kind](PIXELS), MASKS[mask], transform()
    nested = call({"a": {"b": [mask]}, "c": image, "d": "text"})
    for output, kept in (
        call(image, mask),
        call([mask, image])[::-1],
        (nested["c"], *nested["a"]["b"]),
    ):
        assert kept is mask and is_denoised(output, kind)


@pytest.mark.parametrize("name", ["tensor", "array", "PIL", "palette", "bool"])
def test_a_mask_stays_when_it_comes_alone(name):
    assert transform()(MASKS[name]) is MASKS[name]


def test_a_key_can_tell_a_target_that_looks_like_a_picture():
    output = transform()({"target": PIXELS, "input": PIXELS})
    assert output["target"] is PIXELS and is_denoised(output["input"], "tensor")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keys", [None, "image", ["image"]])
def test_a_batch_in_any_mapping(kind, keys):
    batch = {"annotation": [MASKS[kind]] * 2, "image": [KINDS[kind](PIXELS) for _ in range(2)]}
    output = transform(keys=keys)(collections.UserDict(batch))
    assert all(is_denoised(each, kind) for each in output["image"])
    assert all(each is MASKS[kind] for each in output["annotation"])


def test_a_list_of_samples_and_a_pair_under_one_key():
    output = transform()([{"x": PIXELS, "y": REGIONS}] * 2)
    assert all(is_denoised(each["x"], "tensor") and each["y"] is REGIONS for each in output)
    image, boxes = transform()({"pair": (PIXELS, MASKS["boxes"])})["pair"]
    assert is_denoised(image, "tensor") and boxes is MASKS["boxes"]


def test_keys_choose_exactly_and_a_missing_one_is_an_error():
    output = transform(keys=["t1", "mask"])({"flair": PIXELS, "t1": PIXELS, "mask": PIXELS})
    assert [is_denoised(each, "tensor") for each in output.values()] == [False, True, True]
    pair = collections.namedtuple("Pair", "clean noisy")(PIXELS, PIXELS)
    assert is_denoised(transform(keys=1)(pair).noisy, "tensor")
    with pytest.raises(KeyError, match="no image under 'image'"):
        transform(keys="image")({"img": PIXELS})


def test_no_image_is_skipped_silently():
    with pytest.warns(RuntimeWarning, match=r"second image as it is, at \[1\]"):
        assert transform()(PIXELS, PIXELS)[1] is PIXELS
    with pytest.warns(RuntimeWarning, match="second image"):
        transform()(tv_tensors.Image(PIXELS), PIXELS)
    with pytest.warns(RuntimeWarning, match="second image"):
        transform()([torch.nn.functional.pad(PIXELS, [0, 80])] * 2)
    with pytest.warns(RuntimeWarning, match="found no image"):
        transform()({"image": "a/path.png"})
    assert all(is_denoised(each, "PIL") for each in transform()([KINDS["PIL"](PIXELS)] * 2))


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_learns_from_the_image_and_not_from_the_mask(kind):
    fitted = nlm.transforms.Denoise("fast").fit([(MASKS[kind], KINDS[kind](PIXELS))])
    expected = nlm.Denoise("fast").fit(PIXELS)(PIXELS)
    assert torch.equal(pickle.loads(pickle.dumps(fitted))(PIXELS), expected)


@pytest.mark.parametrize(("dims", "form"), [(2, torch.channels_last), (3, torch.channels_last_3d)])
def test_a_model_with_a_fitted_layer_can_go_channels_last(dims, form):
    x = noisy(torch.zeros(1, 2, *[48 if dims == 2 else 16] * dims), 1)
    convolution = (torch.nn.Conv2d if dims == 2 else torch.nn.Conv3d)(2, 4, 3)
    model = torch.nn.Sequential(nlm.Denoise("fast", spatial_dims=dims).fit(x), convolution)
    expected = model(x)
    torch.testing.assert_close(model.to(memory_format=form)(x.to(memory_format=form)), expected)


def test_a_checkpoint_in_half_precision_loads_or_says_what_to_do():
    module, fresh = nlm.Denoise("fast").fit(PIXELS), nlm.Denoise("fast")
    expected = module(PIXELS)
    with pytest.raises(ValueError, match=r"Save model.half\(\).state_dict\(\)"):
        fresh.load_state_dict({key: each.half() for key, each in module.state_dict().items()})
    fresh.load_state_dict(module.half().state_dict())
    assert torch.equal(fresh(PIXELS), expected)
