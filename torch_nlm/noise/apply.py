"""Running a denoiser for white noise under any noise model."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import probe, sure
from ..core.frame import Frame
from ..core.plan import Plan, tiled
from ..core.profile import NoiseProfile
from ..core.sliding import SPACE
from .clipping import Clipping
from .models import Finding, NoiseModel
from .poisson import Anscombe
from .rician import RicianTransform


class Report(NamedTuple):
    """For `analyze`: per image, in the frame's units."""

    output: Tensor
    sigma: Tensor
    divergence: Tensor
    risk: Tensor
    chosen: dict[str, Tensor]
    profiles: list[NoiseProfile]


class _Run:
    """Images that go through the denoiser together: all those with white noise, or one other."""

    def __init__(self, frame: Frame, finding: Finding, make_plan: Callable[[Frame], Plan]) -> None:
        self.frame, self.finding = frame, finding
        stable = self.stabilised(frame).with_sigma(finding.sigma)
        exact = finding.blur is None and (
            finding.transform is None or finding.transform.is_accurate
        )
        self.stable = replace(stable, blur=finding.blur, exact_noise=exact)
        self.plan = make_plan(self.stable)
        clipping = Clipping.of(frame)
        self.clipped = clipping.found
        if finding.transform is not None:
            # A count of zero is no clipping, and nor is a magnitude of zero.
            white = finding.transform.forward(clipping.white)
            clipping = clipping._replace(white=white, at_black=torch.zeros_like(clipping.at_black))
        wanted = finding.blur is None and not isinstance(finding.transform, RicianTransform)
        self.clipping = clipping if wanted and bool(clipping.found.any()) else None

    def stabilised(self, frame: Frame) -> Frame:
        transform = self.finding.transform
        if transform is None:
            return frame
        return replace(
            frame, image=transform.forward(frame.image), unit=torch.ones_like(frame.unit)
        )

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
        return self.finish(self.plan.output(self.stable))

    def rerun(self, frame: Frame) -> Tensor:
        """On a perturbed copy of the images."""
        moved = self.stable.with_image(self.stabilised(frame).image)
        return self.finish(tiled(lambda part: self.plan.run(part)[:1], moved, self.plan.reach)[0])

    def report(self) -> Report:
        frame, finding = self.frame, self.finding
        if finding.is_white:
            estimate = self.plan.estimate(self.stable)
            output, sigma = self.finish(estimate.output), finding.sigma
            risk, divergence = sure.total_risk(self.stable, estimate), frame.total(estimate.slope)
            chosen = self.plan.chosen
        else:
            output = self.output()
            sigma, risk, divergence = self._probed(output.detach())
            chosen = {name: value for name, value in self.plan.chosen.items() if name != "h"}
        each = sigma.detach().square().mean(SPACE).sqrt().expand(
            -1, frame.image.shape[1]
        ) * frame.unit.view(-1, 1)
        profiles = [
            self._profile(levels, clipped)
            for levels, clipped in zip(each.tolist(), self.clipped.tolist(), strict=True)
        ]
        return Report(output, sigma, divergence, risk, chosen, profiles)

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


class Modelled:
    """A frame, split by the noise found in each image, with a plan for each part."""

    def __init__(self, frame: Frame, model: NoiseModel, make_plan: Callable[[Frame], Plan]) -> None:
        findings = model.find(frame)
        groups: dict[object, list[int]] = {}
        for i, finding in enumerate(findings):
            groups.setdefault(finding.sigma.shape if finding.is_white else i, []).append(i)
        self.indices = list(groups.values())
        self.order = [i for indices in self.indices for i in indices]
        self.runs = []
        for indices in self.indices:
            sigma = torch.cat([findings[i].sigma for i in indices])
            self.runs.append(
                _Run(_subset(frame, indices), findings[indices[0]]._replace(sigma=sigma), make_plan)
            )

    def output(self) -> Tensor:
        return self._merged([run.output() for run in self.runs])

    def report(self) -> Report:
        reports = [run.report() for run in self.runs]
        columns = list(zip(*reports, strict=True))[:4]
        output, sigma, divergence, risk = (self._merged(list(column)) for column in columns)
        names = set.intersection(*(set(report.chosen) for report in reports))
        chosen = {name: self._merged([report.chosen[name] for report in reports]) for name in names}
        profiles = dict(
            zip(self.order, [p for report in reports for p in report.profiles], strict=True)
        )
        return Report(
            output, sigma, divergence, risk, chosen, [profiles[i] for i in sorted(profiles)]
        )

    def _merged(self, parts: list[Tensor]) -> Tensor:
        if len(parts) == 1:
            return parts[0]
        shape = torch.broadcast_shapes(*(part.shape[1:] for part in parts))
        joined = torch.cat(
            [part.expand(len(i), *shape) for part, i in zip(parts, self.indices, strict=True)]
        )
        return joined[sorted(range(len(self.order)), key=self.order.__getitem__)]


def _subset(frame: Frame, indices: list[int]) -> Frame:
    if len(indices) == len(frame.image):
        return frame
    valid = None if frame.valid is None else frame.valid[indices]
    return Frame(frame.image[indices], frame.unit[indices], valid, frame.dims, frame.dtype)
