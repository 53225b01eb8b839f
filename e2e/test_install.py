"""`cargo install`, from a git repository that has only what the packaged crate has."""

import re
import shutil
import subprocess
import tarfile

from gateway import HERE, TARGET, write


def packaged(folder):
    package = ["cargo", "package", "--offline", "--no-verify", "--allow-dirty"]
    subprocess.run([*package, "--target-dir", folder], cwd=HERE.parent, check=True)
    [crate] = (folder / "package").glob("*.crate")
    with tarfile.open(crate) as files:
        files.extractall(folder)
    return folder / crate.stem


def from_git(checkout):
    commit = "-c user.name=test -c user.email=test@invalid commit -qm test"
    for step in ["init -q", "add .", commit]:
        subprocess.run(["git", *step.split()], cwd=checkout, check=True)
    source = ["--git", f"file://{checkout}"]
    # Offline, cargo clones nothing. This clones, and stops before it would ask a registry.
    cloned = subprocess.run(["cargo", "install", *source, "no-such-crate"], capture_output=True)
    assert b"could not find `no-such-crate`" in cloned.stderr
    return source


def test_a_binary_installed_elsewhere_serves_its_pages_and_its_web_seed(start, tmp_path):
    # The dependencies are built already, in the profile of the tests.
    install = ["cargo", "install", "--locked", "--offline", "--debug", "--target-dir", TARGET]
    source = from_git(packaged(tmp_path / "crate"))
    subprocess.run([*install, "--root", tmp_path, *source], cwd=tmp_path, check=True)
    shutil.rmtree(tmp_path / "crate")

    gateway = start(binary=tmp_path / "bin/seedhead")
    added = gateway.cli("add", write(tmp_path / "a.txt", b"some words"))
    assert gateway.get(added["webseed"]) == b"some words"
    page = gateway.get(added["page"]).decode()
    assets = re.findall(r'"(/assets/[^"]+)"', page + gateway.get("/").decode())
    assert "some words" in page and len(assets) > 5 and all(map(gateway.get, assets))
