"""What the release left half done or cached must be computed afresh after an upgrade."""

import hashlib
import json
import shutil
from importlib.metadata import distribution, version

import cv2
import numpy as np
import pytest

from p365_core import UnsolvableError
from support import CHECKOUT
from support.contract import RELEASE

SCORE = "eval/walk/slam"
MANIFEST = "{format: 1, sequences: {walk: {reference: truth.txt, estimates: {slam: truth.txt}}}}"


def store_batch(batch, stored):
    """Copies a batch's main files and the receipt, as if it had no other file and named no absolute path."""
    summary, score = (
        (batch / name).read_bytes().replace(bytes(batch.parent) + b"/", b"")
        for name in ("batch.json", f"{SCORE}/score.json")
    )
    receipt = json.loads((batch / SCORE / ".receipt.json").read_text())
    receipt |= {"marker": hashlib.sha256(score).hexdigest(), "entries": {"score.json": len(score)}}
    (stored / SCORE).mkdir(parents=True, exist_ok=True)
    (stored / "batch.json").write_bytes(summary)
    (stored / SCORE / "score.json").write_bytes(score)
    (stored / SCORE / ".receipt.json").write_text(json.dumps(receipt) + "\n")


def test_batch_does_not_trust_a_receipt_of_the_release(command, tmp_path, recording_contract):
    """The release itself must accept the stored receipt, or this would prove nothing."""
    pytest.importorskip("distributed")
    shutil.copy(CHECKOUT / "tests/format1/truth.txt", tmp_path)
    (tmp_path / "manifest.yaml").write_text(MANIFEST)

    def status_of_a_batch(output):
        printed = command("batch", tmp_path / "manifest.yaml", "-o", output, "--workers", 1, "--json")
        return json.loads(printed)["sequences"][0]["scores"]["slam"]["status"]

    if recording_contract:
        status_of_a_batch(tmp_path / "first")
        store_batch(tmp_path / "first", RELEASE / "batch")
    shutil.copytree(RELEASE / "batch", tmp_path / "batch")
    assert status_of_a_batch(tmp_path / "batch") == ("unchanged" if recording_contract else "done")


def test_reconstruct_does_not_resume_the_work_of_the_release(
    command, tmp_path, monkeypatch, recording_contract
):
    pytest.importorskip("pycolmap")
    if recording_contract:
        (RELEASE / "version.txt").write_text(f"{version('p365')}\n")
    released = (RELEASE / "version.txt").read_text().strip()
    (tmp_path / "photos").mkdir()
    for number, noise in enumerate(np.random.default_rng(0).integers(0, 255, (3, 32, 64), np.uint8)):
        cv2.imwrite(str(tmp_path / f"photos/{number}.png"), cv2.resize(noise, (256, 128)))

    def work_folders_after_a_run():
        """The photos have nothing in common, so the run ends soon after it has cached their features."""
        options = "--camera", "equirect", "--work", tmp_path / "work", "-o", tmp_path / "result"
        with pytest.raises(UnsolvableError):
            command("reconstruct", tmp_path / "photos", *options)
        return {path.name for path in (tmp_path / "work").glob("p365-work-*")}

    metadata = tmp_path / "site" / f"p365-{released}.dist-info" / "METADATA"
    metadata.parent.mkdir(parents=True)
    metadata.write_text(f"Name: p365\nVersion: {released}\n")
    entry_points = distribution("p365").read_text("entry_points.txt")
    metadata.with_name("entry_points.txt").write_text(entry_points)
    with monkeypatch.context() as as_the_release:
        as_the_release.syspath_prepend(tmp_path / "site")
        [old] = work_folders_after_a_run()
        assert work_folders_after_a_run() == {old}
    assert bool(work_folders_after_a_run() - {old}) != recording_contract
