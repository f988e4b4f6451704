"""How many steps a real diffusion model needs, and what it costs to store its weights in fewer bits.

It needs the extra `diffusers`, downloads 140 MB once, and takes ten to fifteen minutes on two cores.
"""

import argparse
import copy
import math
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import seaborn as sns
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import ito_noise as ito

MODEL = "google/ddpm-cifar10-32"
# The time is the logarithm of the ratio of noise to signal. The drift is then mild, and equal steps serve well.
FIRST, LAST = math.log(40), math.log(0.02)
STEPS, REFERENCE_STEPS, PATHS = (8, 16, 32), 128, 4
PIXEL_TOLERANCE = 0.5  # of pixels in [−1, 1]. It is loose, so that a CPU can confirm a plan; lower it on a GPU.
BUDGET = 8.5e6  # for the plan, in path-steps. One evaluation of the network on one image counts as about 2,000.


class NoisePredictor(nn.Module):
    """A network of diffusers, which counts its time in the steps that it was trained on, as a function of our time."""

    levels: Tensor

    def __init__(self, name: str) -> None:
        from diffusers import DDPMScheduler, UNet2DModel

        super().__init__()
        self.unet = UNet2DModel.from_pretrained(name, low_cpu_mem_usage=False)
        signal = DDPMScheduler.from_pretrained(name).alphas_cumprod
        self.register_buffer("levels", (1 / signal - 1).log() / 2)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        passed = ((t.reshape(()) - self.levels[:-1]) / self.levels.diff()).clamp(0, 1).sum()
        return self.unet(x, passed).sample


def sampler(network: nn.Module, shape: tuple[int, ...]) -> ito.SDE:
    """The reverse variance-preserving SDE, from pure noise to an image."""

    def noise_share(t: Tensor) -> Tensor:
        return torch.sigmoid(2 * t).sqrt()

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return noise_share(t) * (2 * network(t, x) - noise_share(t) * x)

    return ito.SDE(drift, lambda t, x: math.sqrt(2) * noise_share(t), ito.RandomStart(lambda z: z, shape), t0=FIRST)


def with_rounded_weights(network: nn.Module, rounding: Callable[[Tensor], Tensor]) -> nn.Module:
    """Returns a copy whose matrices and filters are rounded, after each output channel is scaled into [−1, 1]."""
    rounded = copy.deepcopy(network)
    for weight in rounded.parameters():
        if weight.ndim > 1:
            scale = weight.flatten(1).abs().amax(1).clamp(min=1e-30).reshape(-1, *[1] * (weight.ndim - 1))
            weight.copy_(rounding(weight / scale) * scale)
    return rounded


ROUNDINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "bfloat16 weights": lambda w: w.bfloat16().float(),
    "fp8 weights": lambda w: (448 * w).to(torch.float8_e4m3fn).float() / 448,
    "4-bit weights": lambda w: (7 * w).round() / 7,
}


def draw(errors: pd.DataFrame, truth: Tensor, images: dict[str, Tensor]) -> Figure:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    curves, gallery = figure.subplots(1, 2, width_ratios=(1.3, 1))
    sns.lineplot(
        errors, x="n", y="error", hue="network", style="network", markers=True, errorbar=("pi", 100), ax=curves
    )
    curves.set(xscale="log", yscale="log", xlabel="steps n", ylabel="root mean square error of a pixel")
    curves.set_title(f"Against float32 with {REFERENCE_STEPS} steps; the bands span {PATHS} images")
    curves.set_xticks(STEPS, map(str, STEPS))
    curves.set_xticks([], minor=True)
    rows = {f"float32, n = {REFERENCE_STEPS}": truth, **{f"{name}, n = {STEPS[-1]}": x for name, x in images.items()}}
    gallery.imshow(torch.cat([torch.cat(list(x), 2) for x in map(shown, rows.values())], 1).permute(1, 2, 0))
    gallery.set_yticks([(i + 0.5) * truth.shape[-2] for i in range(len(rows))], list(rows))
    gallery.set_xticks([])
    return figure


def shown(images: Tensor) -> Tensor:
    return (images.cpu() / 2 + 0.5).clamp(0, 1)


@torch.no_grad()
def main(network: nn.Module, shape: tuple[int, ...], logdir: Path, budget: float) -> tuple[pd.DataFrame, ito.Plan]:
    """Returns the error of each image for each network and n, and the plan."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    exact = sampler(network.to(device).eval(), shape)
    variants = {name: sampler(with_rounded_weights(network, each), shape) for name, each in ROUNDINGS.items()}
    path = ito.BrownianPath((PATHS, *shape), device=device)

    def solve(sde: ito.SDE, n: int) -> Tensor:
        return ito.solve(sde, n, T=LAST, brownian=path, device=device)

    truth, rows, finest = solve(exact, REFERENCE_STEPS), [], {}
    with SummaryWriter(str(logdir)) as writer:
        writer.add_images("images/reference", shown(truth), REFERENCE_STEPS)
        for name, sde in {"float32": exact, **variants}.items():
            for n in STEPS:
                finest[name] = solve(sde, n)
                of_images = (finest[name] - truth).flatten(1).square().mean(1).sqrt()
                rows += [{"network": name, "n": n, "error": error} for error in of_images.tolist()]
                writer.add_scalar(f"error/{name}", of_images.mean(), n)
                writer.add_images(f"images/{name}", shown(finest[name]), n)
                print(f"{name:>18}, n = {n:2}: the error of a pixel is {of_images.mean():.3f}", flush=True)
        errors = pd.DataFrame(rows)
        figure = draw(errors, truth, finest)
        figure.savefig(logdir / "error.png", dpi=110)
        writer.add_figure("figure", figure)

        tolerance = float(f"{PIXEL_TOLERANCE * math.sqrt(math.prod(shape)):.2g}")  # for the norm over all pixels
        plan = ito.plan(exact, tolerance, T=LAST, formats=[], variants=variants, budget=budget, device=device)
        writer.add_text("plan", f"```\n{plan}\n```")
    print(f"{plan}\nThe figure is {logdir / 'error.png'}.\ntensorboard --logdir {logdir}")
    return errors, plan


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logdir", type=Path, default=Path("outputs/diffusion_sampler"))
    parser.add_argument("--budget", type=float, default=BUDGET)
    main(NoisePredictor(MODEL), (3, 32, 32), **vars(parser.parse_args()))
