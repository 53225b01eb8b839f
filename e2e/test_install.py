"""Tests `cargo install` from a git repository that has only the files of the packaged crates."""

import re
import shutil
import subprocess
import tarfile
import time

from gateway import HERE, TARGET, write


def unpack(folder, name, destination):
    [crate] = (folder / "package").glob(f"{name}-[0-9]*.crate")
    with tarfile.open(crate) as files:
        files.extractall(folder)
    destination.parent.mkdir(exist_ok=True)
    (folder / crate.stem).rename(destination)
    # A packaged manifest looks for the other crate in a registry, so use the original manifest.
    (destination / "Cargo.toml.orig").replace(destination / "Cargo.toml")


def packaged(folder):
    package = ["cargo", "package", "--workspace", "--offline", "--no-verify", "--allow-dirty"]
    subprocess.run([*package, "--target-dir", folder], cwd=HERE.parent, check=True)
    checkout = folder / "checkout"
    unpack(folder, "seedhead", checkout)
    unpack(folder, "seedhead-core", checkout / "crates/core")
    shutil.copy(HERE.parent / "Cargo.lock", checkout)
    # Cargo assumes that a git checkout never changes, so it would reuse an earlier build of these
    # crates. Declaring a new feature makes cargo compile the packaged files.
    core = checkout / "crates/core/Cargo.toml"
    core.write_text(core.read_text() + f"\n[features]\nunused-{time.time_ns()} = []\n")
    return checkout


def from_git(checkout):
    commit = "-c user.name=test -c user.email=test@invalid commit -qm test"
    for step in ["init -q", "add .", commit]:
        subprocess.run(["git", *step.split()], cwd=checkout, check=True)
    source = ["--git", f"file://{checkout}"]
    # With --offline, cargo will not clone even a local repository. So make cargo clone it now, by
    # asking for a crate that does not exist: the command fails after the clone, before it would
    # contact a registry.
    cloned = subprocess.run(["cargo", "install", *source, "no-such-crate"], capture_output=True)
    assert b"could not find `no-such-crate`" in cloned.stderr
    return source


def test_a_binary_installed_elsewhere_serves_its_pages_and_its_web_seed(start, tmp_path):
    # Use the debug profile and the tests' target folder, where the dependencies are already built.
    install = ["cargo", "install", "--locked", "--offline", "--debug", "--target-dir", TARGET]
    source = from_git(packaged(tmp_path / "crate"))
    command = [*install, "--root", tmp_path, *source]
    built = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert built.returncode == 0 and "Compiling seedhead v" in built.stderr, built.stderr
    shutil.rmtree(tmp_path / "crate")

    gateway = start(binary=tmp_path / "bin/seedhead")
    added = gateway.cli("add", write(tmp_path / "a.txt", b"some words"))
    assert gateway.get(added["webseed"]) == b"some words"
    page = gateway.get(added["page"]).decode()
    assets = re.findall(r'"(/assets/[^"]+)"', page + gateway.get("/").decode())
    assert "some words" in page and len(assets) > 5 and all(map(gateway.get, assets))
