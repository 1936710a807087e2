"""`p365 batch` on its own cluster, and on a real scheduler whose workers are killed."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import pytest

from p365_core import InputError, P365Error
from p365_dataset.batch.manifest import load_manifest
from p365_dataset.commands.batch import batch
from p365_gt import ground_truth
from support.files.insv_files import FIRST, write_insv
from support.report_pages import Page

dask, distributed, psutil = map(pytest.importorskip, ("dask", "distributed", "psutil"))

from p365_dataset.batch.pipeline import _without_later_parts, run_batch  # noqa: E402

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
            if any(log in file.path for file in process.open_files()):
                return process
    return None


def until(condition):
    for _ in range(1500):
        if found := condition():
            return found
        time.sleep(0.2)
    pytest.fail("it never happened")


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def statuses(summary):
    """By sequence: the ground truth's, then each score's."""
    return {
        each["name"]: [entry["status"] for entry in (each["gt"], *each["scores"].values()) if entry]
        for each in summary["sequences"]
    }


def test_a_bad_sequence_stops_no_other_and_finished_work_is_skipped(folder, tmp_path, monkeypatch, capsys):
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

    with pytest.raises(P365Error, match=r"broken: .*cannot be read as a video") as raised:
        batch(manifest, output, workers=1, chunk=30, as_json=True)
    first = json.loads(capsys.readouterr().out)
    assert raised.value.exit_code == 1
    assert statuses(first) == {
        "broken": ["failed"] * 2,
        "absent": ["failed"] * 2,
        ODD: ["done", "done", "failed"],
    }
    assert first["sequences"][2]["scores"]["slam"]["summary"]["ate_rmse"] < 2e-3
    assert first == json.loads((output / "batch.json").read_text())
    assert [(mean["method"], mean["coverage"]) for mean in first["means"]] == [("slam", 100), ("@lost", 0)]
    assert not list(output.rglob("*.npz"))

    page = Page(output / "report.html")
    assert ODD in page.text
    assert "img" not in page.tags
    links = [output / unquote(address) for address in page.addresses if not address.startswith("data:")]
    folders = Path("gt", ODD), "comparison", Path("eval", ODD, "slam")
    assert links == [output / each / "report.html" for each in folders]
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
    assert again(gt={"max_sigma": 0.04}) == ["done", "done"]


def test_a_local_cluster_keeps_to_loopback_outlives_a_crash_and_stops_cleanly(folder, start):
    for name in ("crash", "slow"):
        os.mkfifo(folder / f"{name}.txt")  # its step waits until it is killed
    (folder / "m.yaml").write_text(f"{SCORING}sequences: [crash, slow]")
    command = BIN / "p365", "batch", folder / "m.yaml", "-o", folder / "out", "--workers", 1
    process = start(*command, stderr=subprocess.PIPE)
    first = until(lambda: runner_of("crash/eval-slam.log", process))
    sockets = [socket for each in family(process) for socket in each.net_connections("inet")]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
    assert sum(socket.status == psutil.CONN_LISTEN for socket in sockets) == 2  # the scheduler and its worker
    with pytest.raises(InputError, match="another run is writing here"):
        run_batch(folder / "m.yaml", folder / "out", 0, workers=1)
    first.kill()
    until(lambda: (second := runner_of("crash/eval-slam.log", process)) != first and second).kill()
    assert "crash: failed" in process.stderr.readline()

    last = until(lambda: runner_of("slow/eval-slam.log", process))
    process.send_signal(signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=600)[1]
    assert (process.returncode, last.is_running()) == (130, False)
    summary = json.loads((folder / "out" / "batch.json").read_text())
    assert statuses(summary) == {"crash": ["failed"], "slow": ["pending"]}
    assert "memory" in summary["sequences"][0]["scores"]["slam"]["error"]


def start_cluster(start, file):
    """Returns the scheduler, a bare worker, and the nanny of one that is restarted when it dies."""
    shared = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    shared += "--scheduler-file", file
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    quiet = {"stderr": subprocess.DEVNULL, "env": environment, "cwd": file.parent}
    scheduler = start(BIN / "dask", "scheduler", "--port", 0, *shared, **quiet)
    workers = [
        start(BIN / "dask", "worker", "--nthreads", 1, nanny, *shared, **quiet)
        for nanny in ("--no-nanny", "--nanny")
    ]
    with distributed.Client(scheduler_file=str(file), set_as_default=False) as client:
        client.wait_for_workers(2, timeout=300)
    return scheduler, *workers


def test_a_real_cluster_loses_a_worker_then_meets_a_deadly_sequence_then_loses_its_scheduler(folder, start):
    file, pool = folder / "scheduler.json", ThreadPoolExecutor(1)
    scheduler, bare, nanny = start_cluster(start, file)

    def begin(manifest, address):
        (folder / "m.yaml").write_text(manifest)
        return pool.submit(run_batch, folder / "m.yaml", folder / "out", 12, str(address))

    run = begin(f"{SOLVING}sequences: {{a: {{recording: walk.mp4}}}}", file)
    until(lambda: runner_of("a/chunk-", bare))
    bare.kill()
    assert not run.done()
    assert statuses(run.result(600)) == {"a": ["done"]}
    ground_truth(
        folder / "walk.mp4", boards=folder / "boards.yaml", camera=folder / "rig.yaml", output=folder / "gt"
    )
    assert (folder / "out/gt/a/trajectory.txt").read_text() == (folder / "gt/trajectory.txt").read_text()

    os.mkfifo(folder / "deadly.txt")
    for name in "ab":
        shutil.copy(folder / "truth.txt", folder / f"{name}.txt")
    run = begin(f"{SCORING}sequences: [deadly, a, b]", json.loads(file.read_text())["address"])
    for _ in ("with the others queued behind it", "alone"):
        runner = until(lambda: runner_of("deadly/eval-slam.log", nanny))
        (worker,) = (child for child in nanny.children() if runner in child.children())
        worker.kill()
        until(lambda runner=runner: has_ended(runner))
    summary = run.result(600)
    assert statuses(summary) == {"deadly": ["failed"], "a": ["done"], "b": ["done"]}
    assert "killed every worker" in summary["sequences"][0]["scores"]["slam"]["error"]

    with dask.config.set({"distributed.comm.timeouts.connect": "5s"}):
        run = begin(f"{SCORING}sequences: [deadly]", file)
        until(lambda: runner_of("deadly/eval-slam.log", nanny))
        scheduler.kill()
        with pytest.raises(P365Error, match="the scheduler was lost"):
            run.result(600)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "out of range"),
        ({"chunk": 3}, "too few"),
        ({"workers": 1, "scheduler": "a"}, "its own"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        batch(tmp_path / "m.yaml", tmp_path / "out", **options)


def test_a_missing_scheduler_file_is_refused_at_once(tmp_path):
    (tmp_path / "m.yaml").write_text(f"{SCORING}sequences: [a]")
    with pytest.raises(InputError, match="no such file"):
        run_batch(tmp_path / "m.yaml", tmp_path / "out", 0, str(tmp_path / "scheduler.json"))
    assert not (tmp_path / "out").exists()


def test_the_parts_of_one_recording_are_one_sequence(tmp_path):
    for name, start in (("120000_00_001", 0), ("120000_00_002", 240_000), ("130000_00_003", 0)):
        write_insv(tmp_path / f"VID_20260101_{name}.insv", fields={24: FIRST + start})
    names = sorted(path.stem for path in tmp_path.iterdir())
    text = f"recording: '{{name}}.insv'\ngt: {{boards: absent.yaml}}\nsequences: {names}\n"
    (tmp_path / "set.yaml").write_text(text)
    kept = _without_later_parts(load_manifest(tmp_path / "set.yaml"), tmp_path)
    assert [sequence.name for sequence in kept] == [names[0], names[2]]
