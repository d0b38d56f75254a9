"""Inside torchvision, kornia and deepinv, and beside OpenCV and scikit-image."""

import cv2
import kornia
import numpy as np
import PIL.Image
import pytest
import skimage.restoration
import torch
from support import DENOISERS, assert_close, noisy, photo, psnr
from torchvision import tv_tensors
from torchvision.transforms import v2

import torch_nlm as nlm
from torch_nlm.transforms import Denoise


@pytest.fixture(scope="module")
def x():
    return noisy(photo("astronaut", 32), 0.1).clamp(0, 1)


def test_compose_denoises_images_and_passes_the_rest(x):
    others = {
        "mask": tv_tensors.Mask((x > 0.5).byte()),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 9, 9]], format="XYXY", canvas_size=(32, 32)),
        "labels": torch.tensor([3]),
        "name": "astronaut",
    }
    sample = v2.Compose([v2.Identity(), Denoise("fast")])({"image": tv_tensors.Image(x), **others})
    assert isinstance(sample["image"], tv_tensors.Image)
    assert torch.equal(sample["image"], nlm.denoise(x, quality="fast"))
    assert all(sample[name] is value for name, value in others.items())
    image, label = Denoise("fast")(x, others["labels"])
    assert torch.equal(image, sample["image"])
    assert label is others["labels"]
    video = Denoise("fast")(tv_tensors.Video(x.expand(2, 2, -1, -1, -1)))
    assert isinstance(video, tv_tensors.Video)
    assert_close(video[1, 1], image, 1e-3)


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "LA", "CMYK", "I", "F", "I;16", "P"])
def test_pil_images(x, mode):
    image = v2.functional.to_pil_image(x)
    image = image.convert("L").convert(mode) if mode == "I;16" else image.convert(mode)
    output = Denoise("fast", sigma=25)(image)
    assert (output.size, output.mode) == (image.size, "RGB" if mode == "P" else mode)
    planes = torch.tensor(np.atleast_3d(image.convert(output.mode))).permute(2, 0, 1)
    colours = len(planes) - ("A" in mode)
    expected = torch.cat([nlm.denoise(planes[:colours], 25, quality="fast"), planes[colours:]])
    assert np.array_equal(np.atleast_3d(output), expected.permute(1, 2, 0))
    assert isinstance(output, PIL.Image.Image)


@pytest.mark.parametrize("name", DENOISERS)
def test_every_module_in_torchvision_and_kornia(x, name):
    module, batch = DENOISERS[name](), x[None]
    assert torch.equal(v2.Compose([Denoise(denoiser=module)])(tv_tensors.Image(x)), module(x))
    flip = kornia.augmentation.RandomHorizontalFlip(p=1)
    assert torch.equal(
        kornia.augmentation.ImageSequential(module, flip)(batch), module(batch).flip(-1)
    )
    both = kornia.augmentation.AugmentationSequential(module, flip, data_keys=["input", "mask"])
    image, mask = both(batch, batch[:, :1].round())
    assert torch.equal(image, module(batch).flip(-1))
    assert torch.equal(mask, batch[:, :1].round().flip(-1))


@pytest.mark.parametrize("name", DENOISERS)
def test_every_module_as_a_plug_and_play_prior(name):
    import deepinv

    clean = photo(size=40)[None]
    physics = deepinv.physics.Inpainting(
        (1, 40, 40), mask=(noisy(0 * clean, 1, seed=1) < 2).float()
    )
    measured = physics.A(noisy(clean, 0.1))
    solver = deepinv.optim.optim_builder(
        "PGD",
        prior=deepinv.optim.PnP(DENOISERS[name]()),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "g_param": 0.1},
        max_iter=4,
    )
    assert psnr(solver(measured, physics), clean) > psnr(measured, clean) + 3


@pytest.mark.parametrize("name", ["camera", "astronaut"])
def test_opencvs_h_is_ours(name):
    picture = (255 * noisy(photo(name, 64), 0.08)).clamp(0, 255).byte()
    theirs = np.atleast_3d(
        cv2.fastNlMeansDenoising(picture.permute(1, 2, 0).contiguous().numpy(), None, 20, 7, 21)
    )
    ours = nlm.NLM(7, 21, h=20)(picture).permute(1, 2, 0).numpy()
    difference = np.abs(theirs.astype(int) - ours)[10:-10, 10:-10]
    assert difference.mean() < 0.3
    assert difference.max() <= 5  # OpenCV drops weights under a thousandth


@pytest.mark.parametrize("side", [5, 7])
@pytest.mark.parametrize("fast_mode", [True, False])
def test_scikit_images_parameters_convert(side, fast_mode):
    picture = noisy(photo(size=64), 0.08).double()[0]
    theirs = skimage.restoration.denoise_nl_means(
        picture.numpy(), side, 6, h=0.1, fast_mode=fast_mode
    )
    h, weights = (0.1 * side / (side - 1), "uniform") if fast_mode else (0.1, "gaussian")

    def distance(factor):
        ours = nlm.NLM(side, 13, h=factor * h, patch_weights=weights)(picture)
        return (ours - torch.tensor(theirs))[8:-8, 8:-8].square().mean().sqrt()

    assert distance(1) < min(distance(0.85), distance(1.15), 0.012)
