"""Fifty killed jobs, and a disk that really fills up (which needs root): `make test-kills`."""

import shutil

import pytest
from jobs import COMMAND, messages, mpirun, result_bytes, run, succeed
from kills import EAGER, Trials


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    return Trials(tmp_path_factory.mktemp("trials"))


@pytest.mark.timeout(3000)
def test_fifty_stopped_jobs(trials, tmp_path, capsys):
    outcomes = []
    for seed in range(100):
        outcomes += filter(None, [trials.stop_and_resume(tmp_path / str(seed), seed)])
        if len(outcomes) == 50:
            break
    seconds, saved = zip(*outcomes, strict=True)
    with capsys.disabled():
        print(f"\n{len(seconds)} stopped, {sum(saved)} with a checkpoint; all ended in {max(seconds):.1f} s")
    assert len(seconds) == 50 and any(saved)


@pytest.mark.parametrize(
    ("command", "words"), [(COMMAND, "labels.npy: no space left"), (EAGER, "cannot write a checkpoint")]
)
def test_a_full_disk_gives_one_message_and_loses_nothing(trials, tmp_path, command, words):
    succeed(["mount", "-t", "tmpfs", "-o", "size=128k", "tmpfs", tmp_path])
    try:
        out = shutil.copytree(trials.earlier, tmp_path / "out")
        done = run([*mpirun(2), *command, *trials.fit, "-o", out])
        (message,) = messages(done.stderr)
        assert words in message and done.returncode == 1 and "Traceback" not in done.stderr
        assert result_bytes(out) == result_bytes(trials.earlier)
        succeed(["mount", "-o", "remount,size=8m", tmp_path])
        succeed([*command, *trials.fit, "-o", out, "--resume"])
        trials.assert_finished(out)
    finally:
        succeed(["umount", tmp_path])
