"""Tests apt, pip and huggingface_hub through the origin cache, while the upstream site changes."""

import hashlib
import http.server
import json
import os
import subprocess
import sys
import zipfile
from urllib.parse import parse_qs, quote, unquote, urlsplit

import pytest
import servers
from gateway import file_hashes, random_bytes, sha256, write


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def publish_deb(repository, version, time):
    """Writes a flat apt repository with one package, and returns the package's bytes.

    The index files get `time` as their modification time.
    """
    control = f"Package: demo\nVersion: {version}\nArchitecture: all\nMaintainer: Demo\n"
    control += "Description: A package to download\n"
    source = repository.with_name("source")
    write(source / "DEBIAN/control", control.encode()).parent.chmod(0o755)
    deb = write(repository / f"demo_{version}_all.deb", b"")
    run("dpkg-deb", "--build", source, deb)
    control += f"Filename: ./{deb.name}\nSize: {deb.stat().st_size}\n"
    packages = f"{control}SHA256: {sha256(deb.read_bytes())}\n".encode()
    release = "Date: Sat, 01 Jan 2000 00:00:00 UTC\n"
    release += f"SHA256:\n {sha256(packages)} {len(packages)} Packages\n"
    for name, content in [("Packages", packages), ("Release", release.encode())]:
        os.utime(write(repository / name, content), (time, time))
    return deb.read_bytes()


@pytest.mark.parametrize("rules", ["add_header Cache-Control no-cache;", ""])
def test_apt_follows_an_update_and_a_rollback(start, tmp_path, rules):
    gateway = start({"origins": [{"name": "apt", "url": servers.SITE}]})
    home = tmp_path / "apt"
    write(home / "sources.list", f"deb [trusted=yes] {gateway.url}/origin/apt/ ./".encode())
    (home / "lists/partial").mkdir(parents=True)
    settings = f"""
        Dir "{home}"; Dir::State "{home}"; Dir::Cache "{home}"; Dir::Etc "{home}";
        Dir::State::status "{write(home / "status", b"")}";
        APT::Sandbox::User "root"; APT::Update::Error-Mode "any";
    """
    variables = {"PATH": os.environ["PATH"], "APT_CONFIG": write(home / "conf", settings.encode())}
    with servers.download_site(tmp_path / "site", tmp_path / "nginx", rules):
        for version, time in [("1.0", 1e9), ("2.0", 1.2e9), ("1.5", 1.1e9)]:
            deb = publish_deb(tmp_path / "site", version, time)
            run("apt-get", "update", env=variables)
            run("apt-get", "download", "demo", env=variables, cwd=home)
            assert (home / f"demo_{version}_all.deb").read_bytes() == deb
            assert gateway.get(f"/{sha256(deb)}") == deb


def publish_wheel(site, version, prefix):
    wheel = write(site / f"packages/demo-{version}-py3-none-any.whl", b"")
    with zipfile.ZipFile(wheel, "w") as archive:
        about = f"demo-{version}.dist-info"
        metadata = f"Metadata-Version: 2.1\nName: demo\nVersion: {version}\n"
        archive.writestr(f"{about}/METADATA", metadata)
        archive.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
    link = f"{prefix}packages/{wheel.name}#sha256={sha256(wheel.read_bytes())}"
    write(site / "simple/demo/index.html", f'<!doctype html><a href="{link}">demo</a>'.encode())
    return wheel


def test_pip_downloads_through_the_cache_whatever_form_the_links_have(start, tmp_path):
    gateway = start({"origins": [{"name": "pypi", "url": servers.SITE}]})
    pip = [sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check", "download"]
    pip += ["--no-cache-dir", "--index-url", f"{gateway.url}/origin/pypi/simple/", "demo"]
    with servers.download_site(tmp_path / "site", tmp_path / "nginx"):
        for version, prefix in [("1.0", servers.SITE), ("2.0", "/"), ("3.0", "../../")]:
            wheel = publish_wheel(tmp_path / "site", version, prefix)
            run(*pip, cwd=tmp_path, env={"PIP_CONFIG_FILE": os.devnull})
            assert (tmp_path / wheel.name).read_bytes() == wheel.read_bytes()
            assert gateway.get(f"/{sha256(wheel.read_bytes())}") == wheel.read_bytes()


class MockHuggingFaceHub(http.server.BaseHTTPRequestHandler):
    """Mocks the Hugging Face Hub routes that are needed to download the model `lab/model`."""

    def answer(self, status, body=b"", **headers):
        self.send_response(status)
        for name, value in (headers | {"Content_Length": len(body)}).items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()
        self.wfile.write(body)

    def listing(self, query):
        names = [name for name in self.server.files if "/" not in name or "recursive" in query]
        page = int(query.get("cursor", ["0"])[0])
        content = self.server.files[names[page]]
        entry = {"type": "file", "path": names[page], "size": len(content), "oid": git_id(content)}
        here = f"http://{self.headers['Host']}{urlsplit(self.path).path}"
        link = f'<{here}?recursive=true&cursor={page + 1}>; rel="next"'
        self.answer(
            200, json.dumps([entry]).encode(), **({"Link": link} if names[page + 1 :] else {})
        )

    def do_GET(self):
        files, url = self.server.files, urlsplit(self.path)
        commit = git_id(repr(files).encode())
        match [unquote(part) for part in url.path.split("/")[1:]]:
            case ["api", "models", "lab", "model", "tree", _]:
                self.listing(parse_qs(url.query))
            case ["api", "models", "lab", "model", *_]:
                self.answer(200, json.dumps({"id": "lab/model", "sha": commit}).encode())
            case ["lab", "model", "resolve", _, *parts] if (name := "/".join(parts)) in files:
                target = f"/api/resolve-cache/{commit}/{quote(name, safe='')}?etag=1"
                linked = {"X_Linked_Etag": f'"{sha256(files[name])}"'} if ".bin" in name else {}
                self.answer(
                    307, Location=target, X_Repo_Commit=commit, Cache_Control="no-store", **linked
                )
            case ["api", "resolve-cache", _, name]:
                self.answer(200, files[name], ETag=f'"{git_id(files[name])}"')
            case _:
                self.answer(404, X_Error_Code="EntryNotFound", X_Repo_Commit=commit)

    def log_message(self, *_):
        pass


def git_id(content):
    return hashlib.sha1(content).hexdigest()


HUB_CLIENT = """
import huggingface_hub as hub
assert not hub.file_exists("lab/model", "absent.json")
try:
    hub.hf_hub_download("lab/model", "absent.json")
except hub.errors.EntryNotFoundError:
    print(hub.hf_hub_download("lab/model", "config.json"))
print(hub.snapshot_download("lab/model"))
"""


def test_huggingface_hub_downloads_a_file_and_a_whole_model(start, tmp_path):
    with servers.python_http_server(MockHuggingFaceHub) as hub:
        origin = {"name": "hub", "url": f"http://127.0.0.1:{hub.server_port}/"}
        gateway = start({"origins": [origin]})
        variables = {"HF_ENDPOINT": f"{gateway.url}/origin/hub", "HF_HOME": tmp_path / "home"}
        variables |= {"HF_HUB_DISABLE_XET": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
        hub.files = {"config.json": b"{}", "onnx/weights.bin": random_bytes(1, 300_000)}
        config, snapshot = run(sys.executable, "-c", HUB_CLIENT, env=variables).splitlines()
        assert file_hashes(tmp_path / snapshot) == {
            name: sha256(it) for name, it in hub.files.items()
        }
        assert (tmp_path / config).read_bytes() == b"{}"
        assert gateway.get(f"/{sha256(random_bytes(1, 300_000))}") == random_bytes(1, 300_000)

        hub.files["config.json"] = b'{"version": 2}'
        config = run(sys.executable, "-c", HUB_CLIENT, env=variables).splitlines()[0]
        assert (tmp_path / config).read_bytes() == b'{"version": 2}'
