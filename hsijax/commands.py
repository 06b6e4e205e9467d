"""What each `--mode` does."""

import argparse
import contextlib
import logging
from collections.abc import Collection
from pathlib import Path

from ml_collections import ConfigDict

from hsijax import choosing, io, methods
from hsijax import config as configs
from hsijax.api import Model
from hsijax.batch import cluster, jobs, process, running
from hsijax.data import folders
from hsijax.errors import UserError
from hsijax.inference import sampling, streaming, weights
from hsijax.io import links
from hsijax.training import hosts
from hsijax.training import workdir as workdirs

log = logging.getLogger(__name__)

# The flags that each mode needs, and the others that it takes.
_FLAGS = {
    "train": ((), ("workdir",)),
    "eval": ((), ("workdir", "weights")),
    "predict": (("input", "output"), ("workdir", "weights")),
    "inspect": (("input",), ()),
    "prepare": (("input", "output"), ()),
}
_OWN_DATA = ("data.train", "data.eval", "data.bands", "input.")


def run(flags: argparse.Namespace) -> None:
    flags.input = flags.input and links.source(flags.input)
    config = _config(flags)
    needed, optional = _FLAGS[flags.mode]
    if flags.mode == "predict" and methods.generates(config):
        needed, optional = ("weights", "output"), ("input",) * methods.converts(config)
    for name in ("input", "output", "weights", "workdir"):
        if name in needed and not getattr(flags, name):
            raise UserError(f"--mode={flags.mode} needs --{name}. hsijax --help has examples.")
        if name not in needed + optional and getattr(flags, name):
            raise UserError(f"--mode={flags.mode} does not use --{name}. Leave one of them out.")
    _check_hosts(flags)
    _check_batch(flags)
    process.cache_compilations()
    modes = {"train": train, "eval": evaluate, "predict": predict}
    modes |= {"inspect": inspect, "prepare": prepare}
    modes[flags.mode](flags, config)


def train(flags: argparse.Namespace, config: ConfigDict) -> None:
    workdir = flags.workdir or workdirs.default(config)
    _check_data(config)
    with contextlib.ExitStack() as stack:
        with hosts.joined(flags.coordinator, flags.hosts, flags.host):
            stack.enter_context(workdirs.locked(workdir, config))
            workdirs.record(workdir, config)
            trained = methods.training(config.method).train(config, workdir)
        if hosts.is_first():
            _report(config, trained, workdir)


def evaluate(flags: argparse.Namespace, config: ConfigDict) -> None:
    workdir = flags.workdir or workdirs.default(config)
    own = workdir if (workdir / weights.FILE_NAME).exists() else None
    trained = _weights(flags.weights or own, flags, config)
    if trained is None:
        raise UserError(f"{workdir} holds no weights. Train first, or give --weights.")
    if not flags.weights and own:
        _take_own_data(config, flags.overrides, trained)
    _check_data(config)
    with workdirs.locked(workdir, config):
        _report(config, trained, workdir)


def predict(flags: argparse.Namespace, config: ConfigDict) -> None:
    if not flags.input:
        return _generate(flags, config)
    every = jobs.find(flags.input, flags.output, config)
    io.check_output(every[0].output, overwrite=True, **streaming.storage(config))  # once for all
    if flags.skip_existing:
        jobs.check_repeatable(flags.input, every)
    share = every[flags.host :: flags.hosts]
    if flags.hosts > 1:
        log.info("Host %d takes %d of the %d scenes.", flags.host, len(share), len(every))
    inputs = [*dict.fromkeys(job.source for job in every), *filter(None, [flags.weights])]
    left = jobs.to_do(share, inputs, overwrite=flags.overwrite, skip_existing=flags.skip_existing)
    trained = _weights(flags.weights, flags, config)
    with contextlib.ExitStack() as stack:
        if flags.workdir:
            if trained:
                raise UserError(
                    f"Nothing is fitted here, so --workdir has no use. To predict with the "
                    f"weights of a run, give --weights={flags.workdir} instead."
                )
            if len(share) > 1:
                raise UserError("A --workdir keeps the fit of one scene. Leave it out.")
            stack.enter_context(workdirs.locked(flags.workdir, config))
        model = Model(config, trained, flags.workdir)
        if flags.scheduler:
            outcomes = cluster.on_cluster(flags.scheduler, model, left)
        else:
            outcomes = running.here(model, left)
        running.report(left, stack.enter_context(contextlib.closing(outcomes)))


def inspect(flags: argparse.Namespace, config: ConfigDict) -> None:
    print(io.describe(flags.input, io.ReadOptions(**config.input)))


def prepare(flags: argparse.Namespace, config: ConfigDict) -> None:
    if links.is_url(flags.input):
        raise UserError(
            f"{links.shown(flags.input)} is on the network, and --mode=prepare takes local files. "
            "Download the scenes, and give their folder as --input."
        )
    options = io.ReadOptions(**config.input)
    folders.prepare(flags.input, flags.output, options, flags.overwrite, methods.truths)


def _config(flags: argparse.Namespace) -> ConfigDict:
    """A run keeps the defaults that it began with."""
    if not flags.config:
        return configs.override(configs.base("inspect"), flags.overrides)
    config = configs.load(flags.config, flags.overrides)
    in_a_run = flags.mode == "train" or (flags.mode == "eval" and not flags.weights)
    workdir = flags.workdir or (workdirs.default(config) if in_a_run else None)
    if workdir and (earlier := workdirs.earlier_edition(workdir, config)):
        log.info(
            "%s began under edition %d of the defaults, and keeps it. For edition %d, choose "
            "another --workdir.",
            *(workdir, earlier["edition"], config.edition),
        )
        return configs.load(flags.config, earlier | flags.overrides)
    return config


def _take_own_data(config: ConfigDict, given: Collection[str], trained: weights.Weights) -> None:
    """A run is scored again on its own data, unless a flag or the user's file names other data."""
    free, own = configs.unset(config, given), configs.flatten(config)
    stored = {k: v for k, v in configs.flatten(trained.config).items() if k.startswith(_OWN_DATA)}
    for key in ("data.train", "data.eval"):
        if key in given or (key not in free and own[key] != stored.get(key)):
            return
    configs.inherit(config, stored, given)
    if taken := [f"{key}={config[key]}" for key in own if config[key] != own[key]]:
        log.info("As in the run: %s.", ", ".join(taken))


def _generate(flags: argparse.Namespace, config: ConfigDict) -> None:
    trained = _weights(flags.weights, flags, config)
    assert trained is not None
    samples = methods.generation(config.method).samples(config, trained)
    sampling.to_files(samples, config, flags.output, flags.overwrite)
    log.info("Wrote %d samples in %s.", len(samples.names), flags.output)


def _weights(
    path: Path | None, flags: argparse.Namespace, config: ConfigDict
) -> weights.Weights | None:
    """The weights at `path`, or else the method's own. Says which."""
    scoring = flags.mode == "eval"
    if not path:
        found = choosing.shipped(
            config, flags.overrides, None if scoring else flags.workdir, scoring
        )
        if found:
            choosing.check_overrides(config, flags.overrides, found, "the shipped weights")
        return found
    found = weights.load(path)
    if found.method != config.method:
        raise UserError(f"{path} holds weights for {found.method}. Use --config={found.method}.")
    choosing.check_overrides(config, flags.overrides, found, f"the weights in {path}")
    choosing.follow(config, flags.overrides, found, scoring)
    log.info("Using the weights in %s (%d steps of training).", path, found.facts["steps"])
    return found


def _check_hosts(flags: argparse.Namespace) -> None:
    if not 0 <= flags.host < flags.hosts:
        raise UserError(f"--host={flags.host} is not one of --hosts={flags.hosts}. Count from 0.")
    if flags.hosts > 1 and flags.mode != "train" and not (flags.mode == "predict" and flags.input):
        raise UserError("Only training, and predicting an --input, are shared. Leave out --hosts.")
    if bool(flags.coordinator) != (flags.hosts > 1 and flags.mode == "train"):
        raise UserError("Training on several --hosts needs --coordinator, and nothing else does.")
    if flags.coordinator and not flags.coordinator.rpartition(":")[2].isdigit():
        raise UserError(f"--coordinator={flags.coordinator}: give host 0's ADDRESS:PORT.")


def _check_batch(flags: argparse.Namespace) -> None:
    given = {"--scheduler": flags.scheduler is not None, "--skip-existing": flags.skip_existing}
    for flag in given:
        if given[flag] and not (flags.mode == "predict" and flags.input):
            raise UserError(f"{flag} is only for predicting an --input. Leave it out.")
    if flags.skip_existing and flags.overwrite:
        raise UserError("--skip-existing keeps outputs, and --overwrite replaces them. Give one.")
    if flags.scheduler == "":
        raise UserError("--scheduler is empty. Give its address, like tcp://10.0.0.1:8786.")
    if flags.scheduler and flags.hosts > 1:
        raise UserError("--scheduler shares out the scenes itself. Leave out --hosts and --host.")
    if flags.scheduler and flags.workdir:
        raise UserError(
            "Workers keep no --workdir. Leave it out, or to predict with the weights of a run, "
            f"give --weights={flags.workdir}."
        )


def _check_data(config: ConfigDict) -> None:
    """A mistyped path is refused now, not after an hour of training."""
    for key in ("data.train", "data.validation", "data.eval"):
        path = Path(configs.flatten(config).get(key, ""))
        configs.require(
            config, key, path.exists() or bool(io.dataset_of(path)), "a path that exists"
        )


def _report(config: ConfigDict, trained: weights.Weights, workdir: Path) -> None:
    from hsijax.evaluation import report  # Prediction does not wait for matplotlib.

    findings, result = methods.training(config.method).evaluate(config, trained)
    io.write(workdir / "cube.tif", result, overwrite=True)
    workdirs.write_text(workdir / "metrics.json", report.metrics_json(findings))
    workdirs.write_text(workdir / "report.html", report.html(findings))
    print(f"{findings.summary}\n\n{report.table(findings)}\n")
    log.info("Wrote cube.tif, metrics.json and report.html in %s.", workdir)
