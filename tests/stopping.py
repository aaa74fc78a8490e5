"""Stopping runs at a chosen moment, and looking at their folders."""

import contextlib
import json
import signal
import zipfile
from unittest import mock

import pytest

from jostle.running.sampling import Sampler

ALWAYS = {"checkpoint_every": 1e-9, "workers": 1, "quiet": True}


@contextlib.contextmanager
def stopped(when):
    """Interrupt the work in the block, after the first step of a sampler that meets `when`."""
    step = Sampler.step

    def watched(sampler, samples):
        step(sampler, samples)
        if when(sampler):
            signal.raise_signal(signal.SIGINT)

    with mock.patch.object(Sampler, "step", watched), pytest.raises(KeyboardInterrupt):
        yield


def files(path):
    found = (file for file in path.rglob("*") if file.is_file() and file.name != "jostle.lock")
    return {file: file.read_bytes() for file in found}


def rewrite(checkpoint, member, **changes):
    """Change a JSON member, and drop the blocks, of which only the writing build can make sense."""
    with zipfile.ZipFile(checkpoint) as archive:
        members = {name: archive.read(name) for name in archive.namelist() if not name.isdigit()}
    members[member] = json.dumps(json.loads(members[member]) | changes)
    with zipfile.ZipFile(checkpoint, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def disown(path):
    """Make a run or a sweep look like another build's."""
    for manifest in path.rglob("run.json"):
        manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"code": "another"}))
    for checkpoint in path.rglob("*.zip"):
        rewrite(checkpoint, "state.json", code="another", state=[], blocks=0)
