"""Learn lag weights that give replay a chosen period, with the right edge held near a chosen value."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.analysis.measures import circular_mean_speed
from hebbtorch.app import build
from hebbtorch.app.board import PROGRESS
from hebbtorch.app.errors import only_warning
from hebbtorch.app.report import Report, new_figure, render
from hebbtorch.app.schema import Config, Train
from hebbtorch.app.tasks.spectrum import report_spectrum, sample_eigenvalues
from hebbtorch.dynamics.records import Run
from hebbtorch.runs.files import atomic
from hebbtorch.runs.stored import RULE

HEADLINE = ("initial_loss", "final_loss", "replay_period", "right_edge_theory")
_PICTURES = 6  # of the overlaps and the spectrum, during training


def run(config: Config, task: Train, report: Report) -> None:
    settings = config.network
    if not settings.is_plain or settings.patterns < 4:
        raise ValueError(
            "task=train needs network=hebbian with one cyclic sequence of 4 or more patterns. Restore that."
        )
    lags, weights = build.rule(config).terms()
    given = {lag: weight for lag, weight in zip(lags, weights.tolist(), strict=True) if weight}
    rule = ht.LagRule(dict(sorted((dict.fromkeys(task.lags, 0.0) | given).items()))).requires_grad_()
    law = ht.SpectralLaw(rule, settings.patterns / settings.neurons)
    optimizer = torch.optim.Adam(rule.parameters(), task.learning_rate, betas=(0.6, 0.99), foreach=False)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, task.steps)

    def assess(net: ht.HebbianNetwork) -> tuple[Tensor, Run, Tensor, Tensor]:
        replay = ht.simulate(
            net,
            net.patterns[:, 0],
            1.2 * task.period,
            record="overlaps",
            checkpoint=True,
            **build.solver(config),
        )
        speed, period = (
            measure(replay.overlaps, replay.times) for measure in (circular_mean_speed, ht.replay_period)
        )
        # The value is the speed of the peak, 1/period. That has no gradient, so it borrows the one of the circular mean's speed.
        speed = speed + (speed.sign() / period - speed).detach().nan_to_num(0)
        edge = law.right_edge()
        return (
            (speed.mean().cpu() * task.period - 1) ** 2 + task.edge_penalty * (edge - task.edge) ** 2,
            replay,
            period,
            edge,
        )

    test = build.hebbian(config, rule=rule)  # training draws its own networks, from other seeds
    with torch.no_grad():
        report.measure(initial_loss=assess(test)[0])
    losses, history = [], [rule.weights.detach().clone()]
    with _keeping_last_good(report, rule, history):
        for step in report.track(range(task.steps), "train"):
            net = build.hebbian(config, rule=rule, batch=task.batch, seed=(config.seed + 1) * 2**32 + step)
            loss, replay, period, edge = assess(net)
            optimizer.zero_grad()
            loss.backward()
            if not all(part is not None and part.isfinite().all() for part in (loss, rule.weights.grad)):
                raise _turned_nan(step)
            losses.append(loss.item())
            history[step:] = [rule.weights.detach().clone()]
            scalars = {"loss": loss, "replay_period": period.nanmean(), "right_edge": edge}
            scalars |= {"peak_overlap": ht.peak_overlap(replay.overlaps, replay.times).mean()}
            scalars |= {f"weight_at_lag_{lag}": weight for lag, weight in zip(*rule.terms(), strict=True)}
            tagged = {f"train/{name}": value.item() for name, value in scalars.items()}
            report.board.scalars(tagged | {f"{PROGRESS}/loss": losses[-1]}, step)
            if step % max(1, task.steps // _PICTURES) == 0:
                with only_warning("A picture of the training"):
                    _log_pictures(report, net, law, replay, step)
            torch.nn.utils.clip_grad_norm_(rule.parameters(), 1.0)
            optimizer.step()
            schedule.step()

        rule.requires_grad_(False)
        loss, replay, period, _ = assess(test)
        if not loss.isfinite():
            raise _turned_nan(task.steps)
    report.measure(final_loss=loss)
    report.average(replay_period=period)
    report.measure(replaying_fraction=period.isfinite().double())
    report.keep(
        losses=losses, weight_history=torch.stack(history), times=replay.times, overlaps=replay.overlaps
    )
    _save_rule(report, rule)
    learned = ",".join(f"{weight:.4f}" for weight in rule.weights.tolist())
    report.remark(
        f"Learned: rule=lag rule.lags=[{','.join(map(str, rule.lags.tolist()))}] rule.weights=[{learned}]"
    )
    if not abs(period.nanmean() / task.period - 1) < 0.05:
        report.remark(
            f"The period is not within 5% of {task.period:g} s. Try more task.steps, or other task.lags."
        )
    report.plot("loss", plots.curves, range(task.steps), {"_": losses}, xlabel="step", ylabel="loss", log="y")
    title = f"Replay by the learned rule, mean of {settings.batch} fresh networks"
    report.plot("overlaps", plots.overlaps, replay.overlaps, replay.times, title=title)
    report_spectrum(config, report, sample_eigenvalues(report, test), law)


def _save_rule(report: Report, rule: ht.LagRule) -> None:
    report.keep(lags=rule.lags, weights=rule.weights)
    with atomic(report.folder / RULE) as file:
        torch.save(rule.state_dict(), file)


def _turned_nan(step: int) -> ValueError:
    return ValueError(
        f"The loss or its gradient turned NaN at step {step}. The last good weights are in the run's {RULE}. "
        "Lower task.learning_rate."
    )


@contextlib.contextmanager
def _keeping_last_good(report: Report, rule: ht.LagRule, history: list[Tensor]) -> Iterator[None]:
    """On any error, save the last weights whose loss was finite."""
    try:
        yield
    except Exception:
        with torch.no_grad():
            rule.weights.copy_(history[-1])
        _save_rule(report, rule)
        raise


@torch.no_grad()
def _log_pictures(
    report: Report, net: ht.HebbianNetwork, law: ht.SpectralLaw, replay: Run, step: int
) -> None:
    values = ht.eigenvalues(net, reduced=True)
    report.board.histogram("train/eigenvalues_real", values.real.numpy(force=True), step)
    if report.plots:
        overlaps, spectrum = new_figure((6.4, 4.4)), new_figure((5.4, 4.8))
        plots.overlaps(replay.overlaps, replay.times, ax=overlaps.subplots())
        plots.spectrum(values, law.boundary(), ax=spectrum.subplots())
        report.board.image("train/overlaps", render(overlaps), step)
        report.board.image("train/spectrum", render(spectrum), step)
