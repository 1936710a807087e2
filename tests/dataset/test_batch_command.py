"""`p365 batch` on its own cluster, and on a real scheduler whose workers are killed."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import pytest

from p365_core import InputError
from p365_gt import ground_truth
from report_pages import Page

psutil, distributed = pytest.importorskip("psutil"), pytest.importorskip("distributed")

from p365_dataset.batch.running import run_batch  # noqa: E402

ODD = '=1+1 <img src=x> "é" #%'
SOLVING = "gt: {boards: boards.yaml, camera: rig.yaml}\n"
SCORING = "reference: truth.txt\nestimates: {slam: '{name}.txt'}\n"
BIN = Path(sys.executable).parent


@pytest.fixture
def folder(walk_files, tmp_path):
    return Path(shutil.copytree(walk_files, tmp_path / "my data"))


@pytest.fixture
def start():
    """Starts processes, and ends them and their children with the test."""
    started = []

    def run(*command, **options):
        started.append(psutil.Popen([str(word) for word in command], text=True, **options))
        return started[-1]

    yield run
    for process in [*(child for each in started for child in family(each)[1:]), *started]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    psutil.wait_procs(started)


def family(process):
    with suppress(psutil.NoSuchProcess):
        return [process, *process.children(recursive=True)]
    return []


def runner_of(log, *roots):
    """The process, among those under `roots`, that is doing the step with this log."""
    for process in (each for root in roots for each in family(root)):
        with suppress(psutil.Error):
            if any(file.path.endswith(log) for file in process.open_files()):
                return process
    return None


def until(condition):
    for _ in range(1500):
        if found := condition():
            return found
        time.sleep(0.2)
    pytest.fail("it never happened")


def start_batch(start, folder, manifest, *options):
    (folder / "m.yaml").write_text(manifest)
    command = BIN / "p365", "batch", folder / "m.yaml", "-o", folder / "out", "--json", *options
    return start(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def ended(process, code):
    stdout, stderr = process.communicate(timeout=600)
    assert process.returncode == code, stderr
    assert "Traceback" not in stderr
    return json.loads(stdout) if stdout else stderr


def statuses(summary):
    """By sequence: the ground truth's, then each score's."""
    return {
        each["name"]: [entry["status"] for entry in (each["gt"], *each["scores"].values()) if entry]
        for each in summary["sequences"]
    }


def test_a_bad_sequence_stops_no_other_and_finished_work_is_skipped(folder, tmp_path, monkeypatch):
    (folder / "broken.mp4").write_bytes(b"no video")
    shutil.copy(folder / "truth.txt", folder / "slam.txt")
    shutil.copy(folder / "walk.mp4", tmp_path / "absent.mp4")
    monkeypatch.chdir(tmp_path)  # a file here is not the manifest's
    manifest, output = folder / "m.yaml", Path("out")
    sequences = {
        "broken": {},
        "absent": {},
        ODD: {"recording": "walk.mp4", "estimates": {"@lost": "no.txt"}, "gt": {"coplanar": "0-1"}},
    }
    shared = f"recording: '{{name}}.mp4'\nestimates: {{slam: slam.txt}}\n{SOLVING}"
    manifest.write_text(f"{shared}sequences: {json.dumps(sequences)}")

    first = run_batch(manifest, output, 30, workers=1)
    assert statuses(first) == {
        "broken": ["failed"] * 2,
        "absent": ["failed"] * 2,
        ODD: ["done", "done", "failed"],
    }
    assert "cannot be read as a video" in first["sequences"][0]["gt"]["error"]
    assert first["sequences"][2]["scores"]["slam"]["summary"]["ate_rmse"] < 2e-3
    assert first == json.loads((output / "batch.json").read_text())
    assert [(mean["method"], mean["coverage"]) for mean in first["means"]] == [("slam", 100), ("@lost", 0)]
    assert not list(output.rglob("*.npz"))

    page = Page(output / "report.html")
    assert ODD in page.text
    assert "img" not in page.tags
    links = [output / unquote(address) for address in page.addresses if not address.startswith("data:")]
    assert links == [output / "gt" / ODD / "report.html", output / "eval" / ODD / "slam" / "report.html"]
    assert all(map(Path.is_file, links))
    with (output / "batch.csv").open() as file:
        rows = list(csv.DictReader(file))[-3:]
    assert [(row["sequence"], row["method"]) for row in rows] == [
        (f"'{ODD}", m) for m in ("", "slam", "'@lost")
    ]
    assert (rows[0]["posed"], rows[1]["coverage"]) == ("48", "100.0")

    def again(**changes):
        manifest.write_text(
            f"{shared}sequences: {json.dumps({ODD: sequences[ODD] | {'estimates': {}} | changes})}"
        )
        return statuses(run_batch(manifest, output, 30, workers=1))[ODD]

    assert again() == ["unchanged", "unchanged"]
    (folder / "slam.txt").write_text("".join((folder / "truth.txt").read_text().splitlines(True)[:-5]))
    assert again() == ["unchanged", "done"]
    (output / "eval" / ODD / "slam" / "poses.csv").unlink()
    assert again() == ["unchanged", "done"]
    assert again(gt={"max_sigma": 0.04}) == ["done", "done"]


def test_a_local_cluster_listens_on_loopback_only_and_outlives_a_crash(folder, start):
    os.mkfifo(folder / "crash.txt")  # its step waits until it is killed
    shutil.copy(folder / "truth.txt", folder / "good.txt")
    batch = start_batch(start, folder, f"{SCORING}sequences: [crash, good]", "--workers", 2)
    runner = until(lambda: runner_of("crash/eval-slam.log", batch))
    sockets = [socket for process in family(batch) for socket in process.net_connections("inet")]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
    assert sum(socket.status == psutil.CONN_LISTEN for socket in sockets) == 2  # the scheduler and its worker
    with pytest.raises(InputError, match="another batch"):
        run_batch(folder / "m.yaml", folder / "out", 0, workers=1)
    runner.kill()
    until(lambda: (second := runner_of("crash/eval-slam.log", batch)) != runner and second).kill()
    summary = ended(batch, 1)
    assert statuses(summary) == {"crash": ["failed"], "good": ["done"]}
    assert "memory" in summary["sequences"][0]["scores"]["slam"]["error"]


def test_an_interrupted_batch_leaves_no_process_and_says_what_is_left(folder, start):
    os.mkfifo(folder / "slow.txt")
    batch = start_batch(start, folder, f"{SCORING}sequences: [slow]", "--workers", 1)
    runner = until(lambda: runner_of("slow/eval-slam.log", batch))
    batch.send_signal(signal.SIGINT)
    ended(batch, 130)
    until(lambda: not runner.is_running() or runner.status() == psutil.STATUS_ZOMBIE)
    assert statuses(json.loads((folder / "out" / "batch.json").read_text())) == {"slow": ["pending"]}


def start_cluster(start, file, *options):
    """Returns the scheduler and the workers."""
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    shared = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    )
    quiet = {"stderr": subprocess.DEVNULL, "env": environment, "cwd": file.parent}
    scheduler = start(BIN / "dask", "scheduler", "--port", 0, *shared, **quiet)
    workers = [start(BIN / "dask", "worker", "--nthreads", 1, *shared, *options, **quiet) for _ in range(2)]
    with distributed.Client(scheduler_file=str(file), set_as_default=False) as client:
        client.wait_for_workers(2, timeout=300)
    return scheduler, workers


def test_killing_one_of_two_workers_midway_changes_nothing(folder, start, monkeypatch):
    scheduler, workers = start_cluster(start, folder / "scheduler.json", "--no-nanny")
    cluster = "--scheduler", folder / "scheduler.json"
    batch = start_batch(
        start, folder, f"{SOLVING}sequences: {{a: {{recording: walk.mp4}}}}", *cluster, "--chunk", 16
    )
    until(lambda: next((w for w in workers if runner_of("a/chunk-32.log", w)), None)).kill()
    assert statuses(ended(batch, 0)) == {"a": ["done"]}
    assert sorted(worker.poll() is None for worker in workers) == [False, True]
    ground_truth(
        folder / "walk.mp4", boards=folder / "boards.yaml", camera=folder / "rig.yaml", output=folder / "gt"
    )
    assert (folder / "out/gt/a/trajectory.txt").read_text() == (folder / "gt/trajectory.txt").read_text()

    os.mkfifo(folder / "slow.txt")
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "5s")
    batch = start_batch(start, folder, f"{SCORING}sequences: [slow]", *cluster)
    until(lambda: runner_of("slow/eval-slam.log", *workers))
    scheduler.kill()
    assert "the scheduler was lost" in ended(batch, 1)


def test_a_sequence_that_kills_its_workers_stops_no_other(folder, start):
    _, workers = start_cluster(start, folder / "scheduler.json")
    os.mkfifo(folder / "poison.txt")
    for name in "abc":
        shutil.copy(folder / "truth.txt", folder / f"{name}.txt")
    address = json.loads((folder / "scheduler.json").read_text())["address"]
    batch = start_batch(start, folder, f"{SCORING}sequences: [poison, a, b, c]", "--scheduler", address)

    def poisoned():
        with suppress(psutil.Error):
            runner = runner_of("poison/eval-slam.log", *workers)
            if runner and (worker := runner.parent()) in [each for root in workers for each in family(root)]:
                worker.kill()
        return batch.poll() is not None

    until(poisoned)
    summary = ended(batch, 1)
    assert statuses(summary) == {"poison": ["failed"], "a": ["done"], "b": ["done"], "c": ["done"]}
    assert "killed every worker" in summary["sequences"][0]["scores"]["slam"]["error"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--workers", 0), "out of range"),
        (("--chunk", 3), "too few"),
        (("--workers", 1, "--scheduler", "a"), "its own"),
    ],
)
def test_bad_options_are_refused(p365, tmp_path, options, message):
    assert message in p365("batch", tmp_path / "m.yaml", "-o", tmp_path / "out", *options, code=2).stderr


def test_a_missing_scheduler_file_is_refused_at_once(tmp_path):
    (tmp_path / "m.yaml").write_text(f"{SCORING}sequences: [a]")
    with pytest.raises(InputError, match="no such file"):
        run_batch(tmp_path / "m.yaml", tmp_path / "out", 0, str(tmp_path / "scheduler.json"))
    assert not (tmp_path / "out").exists()
