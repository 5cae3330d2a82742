"""The `rakempc` command. Each command imports what it needs, so help and refusals are quick."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from rakempc import __version__
from rakempc.experiments.config.groups import GROUPS, config_folder, options_of
from rakempc.platform.cards import keep_off_the_gpu
from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.paths import without_secrets

OK, FAILED, REFUSED, INTERRUPTED = 0, 1, 2, 130
_EXAMPLES = """examples:
  rakempc run env=cut_in policy=tree episodes=200 output=runs/a
  rakempc run -m policy=tree,nominal,robust env=cut_in output=runs/b
  rakempc run my_experiment.yaml episodes=20 --dry-run
  rakempc tune -m policy=tree,guarded 'policy.weights.collision=interval(50,1000)' output=runs/c
  rakempc run env=Pendulum-v1 policy=my_module.swing metrics.peak=my_module.peak
  rakempc report runs/b
  rakempc report runs/a runs/b -o comparison.pdf
  rakempc train runs/recorded -o predictor.npz
  rakempc replay runs/b cut_in-tree 3 --against cut_in-nominal -o both.html
  rakempc replay runs/b cut_in-tree 3 --step 5 10 15 -o strip.svg
"""


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    if "command" not in options:
        parser.print_help(sys.stderr)
        return REFUSED
    if rest and (
        options.command not in (_run, _tune) or any(word.startswith("-") for word in rest)
    ):
        parser.error(without_secrets(f"unrecognized arguments: {' '.join(rest)}"))
    options.words = [*getattr(options, "words", []), *rest]
    sys.path.append(os.getcwd())  # for a `_target_` of the user's own
    try:
        return options.command(options)
    except Refusal as refusal:
        return _complain(f"error: {refusal}", REFUSED)
    except StorageError as error:
        return _complain(f"error: {error}", FAILED)
    except BrokenPipeError:  # `head` has seen enough; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:  # such as a store that stays out of reach
        return _complain(f"error: {without_secrets(str(error))}", FAILED)
    except KeyboardInterrupt:
        advice = " Finished episodes are saved; rerun with the same output to go on."
        return _complain("interrupted." + advice * ("multirun" in options), INTERRUPTED)


def _complain(message: str, code: int) -> int:
    print(" ".join(message.splitlines()), file=sys.stderr)
    return code


def _parser() -> argparse.ArgumentParser:
    groups = "\n".join(f"  {group + '=':12}{', '.join(options_of(group))}" for group in GROUPS)
    style: dict[str, Any] = {
        "epilog": f"config groups:\n{groups}\n\n{_EXAMPLES}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = argparse.ArgumentParser(
        "rakempc", description="Scenario-tree MPC in closed loop.", **style
    )
    parser.add_argument("--version", action="version", version=f"rakempc {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND")

    run = commands.add_parser("run", help="run episodes, or finish an interrupted run", **style)
    tune = commands.add_parser("tune", help="search a policy's settings, or resume that", **style)
    for command, function in ((run, _run), (tune, _tune)):
        command.add_argument("words", nargs="*", metavar="FILE.yaml | key=value | ~key")
        command.add_argument(
            "-m", "--multirun", action="store_true", help="sweep over a,b,c and range(...)"
        )
        command.add_argument(
            "--dry-run", action="store_true", help="print the points and the work, and stop"
        )
        command.add_argument(
            "-cd", "--config-dir", metavar="DIR", help="a folder of your own group options"
        )
        command.set_defaults(command=function)
    run.add_argument("-c", "--cfg", choices=["job"], help="print the composed config, and stop")
    run.add_argument("--resolve", action="store_true", help="with --cfg, fill in every ${...}")

    report = commands.add_parser("report", help="report on a run, or compare several")
    report.add_argument("runs", metavar="RUN", nargs="+")
    report.add_argument(
        "-o",
        "--output",
        help="a .html, .pdf, .tex or .csv file. Default: report.html in the run folder, or "
        "comparison.html here for several runs",
    )
    report.add_argument(
        "--only", metavar="NAME", help="one table or figure. A figure may also be .svg or .png"
    )
    report.add_argument(
        "--at",
        type=_rate,
        nargs="+",
        metavar="RATE",
        help="the collision rates at which to compare frontiers, such as 0.01",
    )
    report.set_defaults(command=_report)

    replay = commands.add_parser("replay", help="show one episode, as a page, a GIF or a still")
    replay.add_argument("run", metavar="RUN")
    replay.add_argument("point", metavar="POINT")
    replay.add_argument("seed", metavar="SEED", type=int)
    replay.add_argument(
        "-o",
        "--output",
        help="FILE.html gives the viewer, and .svg, .pdf or .png a still. Default: a GIF in "
        "the run folder",
    )
    replay.add_argument(
        "--step",
        type=int,
        nargs="+",
        default=(),
        metavar="STEP",
        help="of a still, or several for a strip. Default: the one with the hardest braking",
    )
    replay.add_argument("--against", metavar="POINT", help="a second point, on the same seed")
    replay.set_defaults(command=_replay)

    train = commands.add_parser("train", help="fit a predictor to a run's recordings")
    train.add_argument("run", metavar="RUN", help="one made with record=all")
    train.add_argument("-o", "--output", metavar="FILE", required=True)
    train.add_argument("--steps", type=_count, default=10_000, help="default: %(default)s")
    train.add_argument("--seed", type=int, default=0, help="of the fit's own choices")
    train.set_defaults(command=_train)

    export = commands.add_parser("export", help="write a run's CommonRoad solution files")
    export.add_argument("run", metavar="RUN")
    export.add_argument("-o", "--output", metavar="FOLDER", required=True)
    export.add_argument("--point", help="only this point; else several get a folder each")
    export.add_argument("--scenarios", help="where the scenario files are, if they have moved")
    export.set_defaults(command=_export)

    score = commands.add_parser("score", help="judge solution files with CommonRoad's own checker")
    score.add_argument("scenarios", metavar="SCENARIOS", help="a scenario file, or a folder")
    score.add_argument("solutions", metavar="SOLUTIONS", help="a folder that `export` wrote")
    score.add_argument("--venv", help="the checker's, made if need be. Default: in the cache")
    score.set_defaults(command=_score)

    bench = commands.add_parser(
        "bench", help="time the solvers beside IPOPT, Fatrop, HPIPM, do-mpc"
    )
    bench.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help="lqr, driving, batch, fatrop, larger, reactor, backends, census, kernel, host, loop, "
        "traffic, planner (default: all these), driver",
    )
    bench.add_argument("--nodes", type=int, nargs="+", help="tree sizes for lqr")
    bench.add_argument("--quick", action="store_true", help="the smallest size only")
    bench.add_argument("-o", "--output", default="runs/bench", help="default: %(default)s")
    bench.set_defaults(command=_bench)

    check = commands.add_parser("gpu-check", help="check a GPU against the CPU, and time it")
    check.add_argument("--quick", action="store_true", help="the smallest sizes only")
    check.add_argument(
        "-o",
        "--output",
        default="gpu-check.json",
        help="it goes on from what this file holds. Default: %(default)s",
    )
    check.add_argument(
        "--parts", nargs="+", default=(), help="of answers, loop, lqr and driving. Default: all"
    )
    check.add_argument("--backends", nargs="+", default=(), help="default: all that run here")
    check.add_argument("--budget", type=_positive, metavar="SECONDS", help="stop after this long")
    check.add_argument("--jobs", type=_count, help="cores that compile. Default: all, up to 8")
    check.set_defaults(command=_gpu_check)

    doctor = commands.add_parser("doctor", help="check versions, devices, the cache and Ray")
    doctor.add_argument("--address", help="a Ray cluster to check instead of this machine")
    doctor.set_defaults(command=_doctor)
    return parser


def _rate(text: str) -> float:
    if not 0 <= (rate := float(text)) <= 1:
        raise argparse.ArgumentTypeError(f"{text} is no share from 0 to 1; 1% is 0.01")
    return rate


def _positive(text: str) -> float:
    if not (number := float(text)) > 0:
        raise argparse.ArgumentTypeError(f"must be above 0, got {text}")
    return number


def _count(text: str) -> int:
    _positive(text)
    return int(text)


def _run(options: argparse.Namespace) -> int:
    from rakempc.experiments.config.points import load_overrides, points_of
    from rakempc.experiments.config.shown import as_yaml

    folder = config_folder(options.config_dir)
    overrides, given = load_overrides(options.words, options.multirun, folder)
    _look_beside(options.words, folder)
    if options.cfg:
        print(as_yaml(overrides, folder, options.resolve), end="")
        return OK
    if options.resolve:
        raise Refusal("--resolve: goes with --cfg job")
    points = points_of(overrides, given, folder)
    keep_off_the_gpu()
    if options.dry_run:
        from rakempc.experiments.running.dry_run import describe

        describe(points)
        return OK
    from rakempc.experiments.running.runner import run_points

    return _carry_out(lambda: run_points(points), points[0].config.report)


def _tune(options: argparse.Namespace) -> int:
    keep_off_the_gpu()
    from rakempc.experiments.tuning import search
    from rakempc.experiments.tuning.request import load_request

    folder = config_folder(options.config_dir)
    _look_beside(options.words, folder)
    request = load_request(options.words, options.multirun, folder)
    if options.dry_run:
        search.describe(request)
        return OK
    return _carry_out(lambda: search.tune(request), request.config.report)


def _look_beside(words: list[str], config_dir: Path | None) -> None:
    """For a `_target_` of the user's own."""
    from rakempc.experiments.config.files import is_experiment_file

    sys.path.extend([str(config_dir)] if config_dir else [])
    for word in filter(is_experiment_file, words):
        sys.path.append(str(Path(word).absolute().parent))


def _carry_out(work: Callable[[], Any], writes_report: bool) -> int:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    try:
        run = work()
    except StorageError as error:
        advice = "What was saved is intact; rerun the command to go on."
        raise StorageError(f"{error}. {advice}") from None
    from rakempc.experiments.report.terminal import print_summary

    print_summary(run)
    if errors := run.errors:
        _complain(
            f"{errors} episode(s) ended in an error; retry_errors=true runs them again", FAILED
        )
    print(f"run: {run}")
    for winner in run.manifest.get("tuning", {}).get("winners", {}).values():
        print(f"config: {run.store.folder.shown(winner['file'])}")
    if writes_report:
        from rakempc.experiments.report.page import write_report

        print(f"report: {write_report(run)}")
    return FAILED if errors else OK


def _report(options: argparse.Namespace) -> int:
    from rakempc.experiments.data.results import Run

    runs = list(map(Run, options.runs))
    from rakempc.experiments.report.page import completeness, write_report

    path = write_report(runs, options.output, options.at, options.only)
    for run in runs:
        if partial := completeness(run):
            print(f"{run}: " * (len(runs) > 1) + partial)
    print(path)
    return OK


def _replay(options: argparse.Namespace) -> int:
    from rakempc.experiments.data.results import Run
    from rakempc.experiments.running.worker import prepare_process
    from rakempc.platform.devices import Share

    run = Run(options.run)
    Share(gpus=0).confine()
    prepare_process(None)
    chosen = options.point, options.seed, options.output, options.against
    path, _ = run.domain.write_replay(
        run, *chosen, lambda sentence: _complain(f"warning: {sentence}", OK), options.step
    )
    print(path)
    return OK


def _train(options: argparse.Namespace) -> int:
    keep_off_the_gpu()
    from rakempc.driving.training.train import train

    found = train(options.run, options.output, options.steps, options.seed)
    print(
        f"On {found.held_out} held-out episodes of {found.episodes}, the likeliest future is off "
        f"by {found.likeliest_error:.2f} m on average, the nearest by {found.nearest_error:.2f} m, "
        f"and a steady velocity by {found.steady_error:.2f} m."
    )
    print(found.path)
    return OK


def _export(options: argparse.Namespace) -> int:
    from rakempc.driving.solutions.export import export

    files, missing, older = export(options.run, options.output, options.point, options.scenarios)
    for sentence in missing:
        _complain(f"not exported: {sentence}", FAILED)
    if older:
        _complain(f"warning: {older} are by a version before 0.5, and not the benchmark's car", OK)
    print(f"{len(files)} solution(s) in {options.output}")
    return FAILED if missing else OK


def _score(options: argparse.Namespace) -> int:
    from rakempc.driving.solutions.score import score

    return OK if score(options.scenarios, options.solutions, options.venv) else FAILED


def _bench(options: argparse.Namespace) -> int:
    from rakempc.bench.suite import run_suites

    run_suites(options.suites, options.output, options.quick, options.nodes)
    return OK


def _gpu_check(options: argparse.Namespace) -> int:
    from rakempc.bench.gpu_check import check_gpu

    choices = options.parts, options.backends, options.budget, options.jobs
    return OK if check_gpu(options.output, options.quick, *choices) else FAILED


def _doctor(options: argparse.Namespace) -> int:
    from rakempc.experiments.doctor import diagnose

    problems = diagnose(options.address)
    print("\n".join(f"to fix: {problem}" for problem in problems) or "nothing to fix")
    return FAILED if problems else OK
