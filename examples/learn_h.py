"""Learn h end to end: by gradient descent on the error against clean pictures."""

import skimage.data
import torch

import torch_nlm as nlm


def main(steps=40):
    generator = torch.Generator().manual_seed(0)
    picture = torch.tensor(skimage.data.camera()) / 255
    crops = picture.unfold(0, 64, 64).unfold(1, 64, 64).reshape(-1, 1, 64, 64)

    layer = nlm.NLM(5, 11, h=torch.nn.Parameter(torch.tensor(0.3)))
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.01, betas=(0.7, 0.99))
    for step in range(steps):
        clean = crops[torch.randint(len(crops), (8,), generator=generator)]
        noisy = clean + 0.1 * torch.randn(clean.shape, generator=generator)
        loss = (layer(noisy) - clean).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if step % 10 == 9:
            print(f"step {step + 1}: h = {layer.h.item():.3f}, {-10 * loss.log10().item():.2f} dB")
    return layer


if __name__ == "__main__":
    main()
