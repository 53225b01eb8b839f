"""The OpenAPI document is enough to generate a working client, and real replies match it."""

import base64
import importlib
import io
import json
import subprocess
import sys
import time
import urllib.error

import clients
import coincurve
import jsonschema
from gateway import files_in, random_bytes, sha256, wait_until, write
from PIL import Image

SECRET_KEY = coincurve.PrivateKey(bytes([1] * 32))
PUBKEY = SECRET_KEY.public_key_xonly.format().hex()
OTHER_PUBKEY = coincurve.PrivateKey(bytes([2] * 32)).public_key_xonly.format().hex()
JSON_TYPES = {"application/json", "application/x-ndjson"}


def sign(kind, tags, content=""):
    """Returns a signed Nostr event (NIP-01)."""
    now = int(time.time())
    text = json.dumps([0, PUBKEY, now, kind, tags, content], separators=(",", ":"))
    event_id = sha256(text.encode())
    signature = SECRET_KEY.sign_schnorr(bytes.fromhex(event_id)).hex()
    event = {"kind": kind, "created_at": now, "tags": tags, "content": content}
    return event | {"id": event_id, "pubkey": PUBKEY, "sig": signature}


def token(kind, tags):
    return base64.b64encode(json.dumps(sign(kind, tags)).encode()).decode()


def blossom_token(verb, blob=None):
    tags = [["t", verb], ["expiration", str(int(time.time()) + 600)]]
    return token(24242, tags + ([["x", blob]] if blob else []))


def nip98_token(method, url, *tags):
    return token(27235, [["u", url], ["method", method], *tags])


def operations(document):
    for path, item in document["paths"].items():
        for method, operation in item.items():
            if method != "parameters":
                yield method.upper(), path, operation


def test_a_generated_client_uploads_lists_and_deletes(gateway, tmp_path, monkeypatch):
    document = write(tmp_path / "openapi.json", gateway.get("/api/openapi.json"))
    # The generator does not know that the media type of tus is plain bytes.
    overrides = {"application/offset+octet-stream": "application/octet-stream"}
    settings = {"post_hooks": [], "content_type_overrides": overrides}
    config = write(tmp_path / "generator.json", json.dumps(settings).encode())
    command = [sys.executable, "-m", "openapi_python_client", "generate", "--meta", "none"]
    command += ["--path", document, "--config", config, "--output-path", tmp_path / "generated"]
    subprocess.run(command, check=True)
    monkeypatch.syspath_prepend(tmp_path)
    package = importlib.import_module("generated")

    # The generator skips an operation that it cannot understand, with only a warning.
    modules = {path.stem for path in (tmp_path / "generated/api/default").iterdir()}
    ids = {each["operationId"] for *_, each in operations(json.loads(document.read_bytes()))}
    assert {name.lower() for name in ids} - modules == set()

    def call(operation_id, credential, *arguments, **options):
        module = importlib.import_module(f"generated.api.default.{operation_id}")
        with package.AuthenticatedClient(gateway.url, token=credential, prefix="Nostr") as client:
            return module.sync_detailed(*arguments, client=client, **options)

    def list_files():
        credential = nip98_token("GET", f"{gateway.url}/api/users/me/files")
        return call("get_api_users_me_files", credential).parsed.files

    content = random_bytes(1, 1000)
    blob = sha256(content)
    body = importlib.import_module("generated.types").File(payload=io.BytesIO(content))
    uploaded = call("put_upload", blossom_token("upload", blob), body=body, name="a.bin")
    assert (uploaded.status_code, uploaded.parsed.sha256, uploaded.parsed.size) == (201, blob, 1000)
    assert gateway.get(uploaded.parsed.url) == gateway.get(uploaded.parsed.webseed) == content

    assert [(file.name, file.sha256) for file in list_files()] == [("a.bin", blob)]
    listed = call("get_list_pubkey", blossom_token("list"), PUBKEY).parsed
    assert [file.magnet for file in listed] == [uploaded.parsed.magnet]

    assert call("delete_blob", blossom_token("delete", blob), blob).parsed.deleted == blob
    assert list_files() == files_in(gateway.data / "blobs") == []
    refused = call("delete_blob", blossom_token("delete", blob), blob)
    assert (refused.status_code, refused.parsed.error) == (404, "not_found")


def test_every_body_has_a_media_type_and_a_schema(gateway):
    # These replies have only a status and headers.
    bodiless = {"POST /api/uploads", "POST /api/uploads/{id}", "POST /api/admin/audit"}
    document = gateway.api("/api/openapi.json")
    ids = [operation["operationId"] for *_, operation in operations(document)]
    assert len(ids) == len(set(ids))
    for method, path, operation in operations(document):
        name = f"{method} {path}"
        bodies = [operation["requestBody"]] if "requestBody" in operation else []
        if method != "HEAD":
            assert operation["responses"]["default"] == {"$ref": "#/components/responses/Error"}
            for status, response in operation["responses"].items():
                if status.startswith("2") and status != "204" and name not in bodiless:
                    bodies.append(response)
        for body in bodies:
            assert body.get("content"), name
            assert all(media.get("schema") for media in body["content"].values()), name


class ValidatingClient:
    """Sends signed requests, and checks their JSON and that of the replies against the document."""

    def __init__(self, gateway):
        self.gateway = gateway
        self.document = gateway.api("/api/openapi.json")
        self.succeeded = set()

    def validate(self, value, media):
        schema = media["schema"] | {"components": self.document["components"]}
        jsonschema.Draft202012Validator(schema).validate(value)

    def __call__(self, name, *parameters, body=None, query="", credential=None, headers=None):
        """`name` is a method and a path of the document. `parameters` fill in the path."""
        method, path = name.split()
        operation = self.document["paths"][path][method.lower()]
        values = iter(parameters)
        parts = [next(values) if part.startswith("{") else part for part in path.split("/")]
        url = self.gateway.url + "/".join(parts) + query
        if isinstance(body, dict | list):
            self.validate(body, operation["requestBody"]["content"]["application/json"])
            body = json.dumps(body).encode()
        headers = {
            "Authorization": f"Nostr {credential or nip98_token(method, url)}",
            "Content-Type": "application/octet-stream",
        } | (headers or {})
        try:
            response = self.gateway.request(url, method, body, headers)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            text = response.read()
        self.status = response.status
        if not text:
            return response.headers

        error = self.document["components"]["responses"]["Error"]
        media_type = response.headers.get_content_type()
        media = operation["responses"].get(str(self.status), error)["content"][media_type]
        replies = [json.loads(line) for line in text.splitlines() if line]
        for reply in replies:
            self.validate(reply, media)
        if self.status < 300:
            self.succeeded.add(name)
        return replies[-1]


def png():
    image = io.BytesIO()
    Image.new("RGB", (40, 30), "teal").save(image, "PNG")
    return image.getvalue()


def use_files(call):
    def upload(content, query="", route="upload"):
        credential = blossom_token(route, sha256(content))
        return call(f"PUT /{route}", body=content, query=query, credential=credential)

    assert "infohash" not in upload(b"")
    file = upload(b"some text", "?name=a.txt&visibility=public")
    image = upload(png(), "?name=a.png", "media")["sha256"]
    wait_until("there is a thumbnail", lambda: "dim" in call("GET /api/files/{sha256}", image))
    blob = file["sha256"]
    call("PUT /mirror", body={"url": file["url"]}, credential=blossom_token("upload", blob))
    call("GET /list/{pubkey}", PUBKEY, credential=blossom_token("list"))
    call("GET /api/files")
    assert call("GET /api/users/me/files", query="?limit=2")["next_cursor"]
    call("GET /api/users/me/files/{sha256}", blob)
    call("PATCH /api/users/me/files/{sha256}", blob, body={"name": "b.txt"})
    for each in (blob, image):
        call("GET /api/users/me/files/{sha256}/transcoding-status", each)
    call("GET /api/swarms/{infohash}", file["infohash"])
    call("DELETE /{blob}", sha256(b""), credential=blossom_token("delete", sha256(b"")))
    assert call("GET /api/files/{sha256}", sha256(b""))["error"] == "not_found"

    tus = {"Tus-Resumable": "1.0.0"}
    created = call("POST /api/uploads", headers=tus | {"Upload-Length": "3"})
    upload_id = created["Location"].split("/")[-1]
    assert call("GET /api/uploads/{id}", upload_id)["file"] is None
    tus |= {"Upload-Offset": "0", "Content-Type": "application/offset+octet-stream"}
    call("PATCH /api/uploads/{id}", upload_id, body=b"tus", headers=tus)
    assert call("GET /api/uploads/{id}", upload_id)["file"]["size"] == 3
    return file


def use_collections(call):
    part = sha256(b"a part")
    call("PUT /api/collections/parts/{sha256}", part, body=b"a part")
    assert call("GET /api/collections/parts") == [part]
    files = [{"path": path, "sha256": part} for path in ("one", "sub/t:wo")]
    new = {"name": "album", "visibility": "public", "files": files}
    collection = call("POST /api/collections", body=new)
    call("GET /api/collections")
    call("GET /api/users/me/collections")
    call("GET /api/collections/{infohash}", collection["infohash"])
    call("PATCH /api/collections/{infohash}", collection["infohash"], body={"name": "renamed"})
    return collection


def use_imports(call, sources, torrent):
    def wait_for(import_id):
        def details():
            return call("GET /api/imports/{id}", import_id)

        wait_until("the import is done", lambda: details()["status"] == "done")
        return details()

    for source in sources:
        assert wait_for(call("POST /api/imports", body={"source": source})["id"])["files"]
    import_id = call("POST /api/imports", body=torrent, query="?select=none")["id"]
    wait_for(import_id)
    assert call("GET /api/imports/{id}/contents", import_id)["files"]
    call("PATCH /api/imports/{id}", import_id, body={"select": []})
    call("GET /api/imports")


def use_sessions(call):
    challenge = call("POST /api/session/challenge")["tags"][-1]
    credential = nip98_token("POST", f"{call.gateway.url}/api/session/links", challenge)
    call("POST /api/session/links", credential=credential)
    page = {"Origin": call.gateway.url, "Sec-Fetch-Site": "same-origin"}
    signer = {"bunker": f"bunker://{OTHER_PUBKEY}?relay=ws://127.0.0.1:9"}
    started = call("POST /api/session/remote", body=signer, headers=page)
    call("POST /api/session/remote/status", body={"id": started["id"]}, headers=page)


def use_admin_routes(call, blob):
    call("PUT /report", body=sign(1984, [["x", blob, "spam"]], "Please look"))
    assert call("GET /api/admin/reports")["reports"]
    call("PUT /api/admin/quotas/{pubkey}", OTHER_PUBKEY, body={"quota": 1000})
    call("PUT /api/admin/bans/{pubkey}", OTHER_PUBKEY, body={"reason": "spam"})
    call("PUT /api/admin/blocks/{hash}", sha256(b"tus"), body={"reason": "spam"})
    for name in ("files", "collections", "blocks", "users", "quotas", "jobs", "log"):
        call(f"GET /api/admin/{name}")
    assert call("POST /api/admin/check", body={"repair": False})["event"] == "done"
    assert call("POST /api/admin/expire", body={"dry_run": True})["event"] == "done"


def test_real_replies_match_their_schemas(start, tmp_path):
    hosts = [start() for _ in range(3)]
    other = hosts[0]
    settings = {
        "admins": [PUBKEY],
        "fetch.allow_private": True,
        "replicas.servers": [host.url for host in hosts],
        "retention.rules": [{"max_age": "1 s"}],
        "retention.dry_run": True,
    }
    gateway = start(settings)
    call = ValidatingClient(gateway)

    file = use_files(call)
    use_collections(call)
    for folder in ("fetched", "listed"):
        for name in ("a", "b"):
            write(tmp_path / folder / name, f"{folder} {name}".encode())
    single = other.cli("add", write(tmp_path / "single", b"single"))
    sources = [single["url"], other.cli("add", tmp_path / "fetched")["torrent"]]
    use_imports(call, sources, clients.mktorrent(tmp_path / "listed").read_bytes())
    use_sessions(call)
    use_admin_routes(call, file["sha256"])
    wait_until(
        "the file is replicated",
        lambda: call("GET /api/files/{sha256}/replicas", file["sha256"])["store"],
    )
    for path in ("node", "users/me", "discover", "stats", "p2p/stats", "openapi.json"):
        call(f"GET /api/{path}")
    health_routes = ["GET /api/health", "GET /api/webseed/health"]
    for name in [*health_routes, "GET /api/diagnostics"]:
        call(name)

    (gateway.data / "blobs").rename(tmp_path / "unmounted")
    for name in health_routes:
        assert call(name)["error"] == "unavailable"

    with_json_reply = {
        f"{method} {path}"
        for method, path, operation in operations(call.document)
        if any(JSON_TYPES & set(it.get("content", ())) for it in operation["responses"].values())
    }
    # Converting again needs a video. Its reply has the same schema as the transcoding status.
    assert with_json_reply - call.succeeded == {"POST /api/users/me/files/{sha256}/transcode"}
