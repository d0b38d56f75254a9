"""Running a denoiser for white noise under any noise model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import probe
from ..core.call import Analysis, analysis
from ..core.filter import Filter, Fit
from ..core.frame import Frame
from ..core.profile import NoiseProfile
from ..core.sliding import SPACE
from ..core.tiling import tiled
from ..methods import sure
from ..noise.clipping import Clipping
from ..noise.models import NoiseEstimate, NoiseModel
from ..noise.poisson import Anscombe
from ..noise.rician import RicianTransform


class Report(NamedTuple):
    """For `analyze`: per image, in the frame's units."""

    output: Tensor
    sigma: Tensor
    divergence: Tensor
    risk: Tensor
    choices: dict[str, Tensor]
    profiles: list[NoiseProfile]


@dataclass
class _Run:
    """Images that go through the denoiser together: all those with white noise, or one other."""

    frame: Frame
    finding: NoiseEstimate
    stable: Frame
    fitted: Filter
    clipped: Tensor
    clipping: Clipping | None

    def finish(self, stable: Tensor) -> Tensor:
        if (clipping := self.clipping) is not None:
            unclip = lambda part: [clipping.undo(part, part.image, part.noise)]  # noqa: E731
            stable = tiled(unclip, self.stable.with_image(stable), (0, 0, 0))[0]
        transform = self.finding.transform
        if transform is None:
            return stable
        # The unbiased inverse is for noise of variance one, which correlated noise doesn't have.
        return (
            transform.inverse(stable)
            if self.finding.blur is None
            else transform.exact_inverse(stable)
        )

    def output(self) -> Tensor:
        return self.finish(self.fitted.apply(self.stable))

    def rerun(self, frame: Frame) -> Tensor:
        """On a perturbed copy of the images."""
        moved = self.stable.with_image(_stabilised(frame, self.finding).image)
        return self.finish(
            tiled(lambda part: self.fitted.run(part)[:1], moved, self.fitted.reach)[0]
        )

    def report(self) -> Report:
        frame, finding = self.frame, self.finding
        if finding.is_white:
            estimate = self.fitted.apply_with_slopes(self.stable)
            output, sigma = self.finish(estimate.output), finding.sigma
            risk, divergence = sure.total_risk(self.stable, estimate), frame.total(estimate.slope)
            choices = self.fitted.choices
        else:
            output = self.output()
            sigma, risk, divergence = self._probed(output.detach())
            choices = {name: value for name, value in self.fitted.choices.items() if name != "h"}
        each = sigma.detach().square().mean(SPACE).sqrt().expand(
            -1, frame.image.shape[1]
        ) * frame.unit.view(-1, 1)
        profiles = [
            self._profile(levels, clipped)
            for levels, clipped in zip(each.tolist(), self.clipped.tolist(), strict=True)
        ]
        return Report(output, sigma, divergence, risk, choices, profiles)

    @torch.no_grad()
    def _probed(self, output: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Sigma, SURE and the divergence, by a probe with the noise's colour and local level."""
        frame, transform = self.frame, self.finding.transform
        if isinstance(transform, Anscombe) and self.finding.blur is None:
            noise = probe.signs(self.stable) * transform.variance(frame.image).sqrt()
        else:
            image, start = probe.nudged(self.stable)[0].image, self.stable.image
            if transform is not None:
                image, start = transform.exact_inverse(image), transform.exact_inverse(start)
            noise = (image - start) / probe.STEP
        change = (
            self.rerun(frame.with_image(frame.image + probe.STEP * noise)) - output
        ) / probe.STEP
        power, covariance = noise.square(), noise * change
        risk = frame.total((frame.image - output).square() - power + 2 * covariance)
        divergence = frame.count() * frame.total(covariance) / frame.total(power).clamp_min(1e-300)
        sigma = (
            transform.sigma
            if isinstance(transform, RicianTransform)
            else power.mean(SPACE, keepdim=True).sqrt()
        )
        return sigma, risk, divergence

    def _profile(self, sigma: list[float], clipped: bool) -> NoiseProfile:
        finding, unit = self.finding, float(self.frame.unit.flatten()[0])
        profile = NoiseProfile("gaussian", tuple(sigma), clipped=clipped)
        if isinstance(finding.transform, RicianTransform):
            return replace(profile, kind="rician")
        if finding.line is not None:
            gain, offset = (
                tuple((t[0].double() * unit**n).tolist()) for n, t in enumerate(finding.line, 1)
            )
            profile = replace(profile, kind="poisson-gaussian", gain=gain, offset=offset)
        if finding.scales is not None:
            scales = tuple(
                map(tuple, (finding.scales.double() * (1 if finding.line else unit)).tolist())
            )
            profile = replace(
                profile,
                kind=f"{profile.kind}+correlated" if finding.line else "correlated",
                scales=scales,
            )
        return profile


def denoise(frame: Frame, model: NoiseModel, fit: Fit) -> Tensor:
    groups, runs = _fit_runs(frame, model, fit)
    return _merged(groups, [run.output() for run in runs])


def analyze(frame: Frame, x: Tensor, model: NoiseModel, fit: Fit) -> Analysis:
    groups, runs = _fit_runs(frame, model, fit)
    reports = [run.report() for run in runs]
    names = set.intersection(*(set(report.choices) for report in reports))
    profiles: dict[int, NoiseProfile] = {}
    for indices, report in zip(groups, reports, strict=True):
        profiles.update(zip(indices, report.profiles, strict=True))
    return analysis(
        frame,
        x,
        output=_merged(groups, [report.output for report in reports]),
        sigma=_merged(groups, [report.sigma for report in reports]),
        divergence=_merged(groups, [report.divergence for report in reports]),
        risk=_merged(groups, [report.risk for report in reports]),
        choices={name: _merged(groups, [r.choices[name] for r in reports]) for name in names},
        noise=tuple(profiles[i] for i in sorted(profiles)),
    )


def _fit_runs(frame: Frame, model: NoiseModel, fit: Fit) -> tuple[list[list[int]], list[_Run]]:
    """The batch, split by the noise found in each image, and a filter for each part."""
    findings = model.find(frame)
    groups: dict[object, list[int]] = {}
    for i, finding in enumerate(findings):
        groups.setdefault(finding.sigma.shape if finding.is_white else i, []).append(i)
    runs = []
    for indices in groups.values():
        sigma = torch.cat([findings[i].sigma for i in indices])
        finding = findings[indices[0]]._replace(sigma=sigma)
        runs.append(_fit_run(_subset(frame, indices), finding, fit))
    return list(groups.values()), runs


def _fit_run(frame: Frame, finding: NoiseEstimate, fit: Fit) -> _Run:
    transform = finding.transform
    stable = _stabilised(frame, finding).with_sigma(finding.sigma)
    exact = finding.blur is None and (transform is None or transform.is_accurate)
    stable = replace(stable, blur=finding.blur, exact_noise=exact)
    clipping = Clipping.of(frame)
    clipped = clipping.found
    if transform is not None:
        # A count of zero is no clipping, and nor is a magnitude of zero.
        white = transform.forward(clipping.white)
        clipping = clipping._replace(white=white, at_black=torch.zeros_like(clipping.at_black))
    wanted = finding.blur is None and not isinstance(transform, RicianTransform)
    undone = clipping if wanted and bool(clipping.found.any()) else None
    return _Run(frame, finding, stable, fit(stable), clipped, undone)


def _stabilised(frame: Frame, finding: NoiseEstimate) -> Frame:
    if finding.transform is None:
        return frame
    image = finding.transform.forward(frame.image)
    return replace(frame, image=image, unit=torch.ones_like(frame.unit))


def _merged(groups: list[list[int]], parts: list[Tensor]) -> Tensor:
    """The parts' images, back in the batch's order."""
    if len(parts) == 1:
        return parts[0]
    shape = torch.broadcast_shapes(*(part.shape[1:] for part in parts))
    joined = torch.cat([part.expand(len(i), *shape) for part, i in zip(parts, groups, strict=True)])
    order = [i for indices in groups for i in indices]
    return joined[sorted(range(len(order)), key=order.__getitem__)]


def _subset(frame: Frame, indices: list[int]) -> Frame:
    if len(indices) == len(frame.image):
        return frame
    valid = None if frame.valid is None else frame.valid[indices]
    return Frame(frame.image[indices], frame.unit[indices], valid, frame.dims, frame.dtype)
