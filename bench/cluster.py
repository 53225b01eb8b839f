"""Counts the SQL statements and S3 requests that each operation costs a gateway.

The counts come from PostgreSQL's statement log, and from the log of an nginx proxy in front of the
S3 server.
"""

import collections
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from backing import backing_servers
from gateway import Gateway, random_bytes, write
from measure import note
from rig import seedhead
from servers import nginx

PROXY = """log_format method $request_method;
server { listen 7080; access_log requests method; client_max_body_size 0;
         location / { proxy_pass ENDPOINT; proxy_set_header Host $http_host; } }"""
# Matches the statements that a gateway runs on a timer, or after it learns of a change. They are
# counted only in the idle measurement, and left out of the counts for each operation.
BACKGROUND_STATEMENTS = re.compile(
    "FROM news WHERE|gateways|UPDATE lease|SELECT subject FROM jobs|FROM (tickets|peers|signals)"
)


def run(folder: Path) -> None:
    with backing_servers(options=["log_statement=all"]) as servers:
        site = PROXY.replace("ENDPOINT", servers.variables["AWS_ENDPOINT_URL"])
        variables = servers.variables | {"AWS_ENDPOINT_URL": "http://127.0.0.1:7080"}
        settings = servers.new_store() | {"uploads.anonymous": True, "health.interval": "1 day"}
        logs = [servers.folder / "postgres.log", folder / "proxy/requests"]

        def count(what: str, work: Callable[[], Any], *, is_idle: bool = False) -> Any:
            time.sleep(1)
            starts = [log.stat().st_size for log in logs]
            result = work()
            sql, s3 = (log.read_bytes()[at:].decode() for log, at in zip(logs, starts, strict=True))
            statements = re.findall(r"LOG:  (?:statement|execute \S+): (.*)", sql)
            statements = [
                it for it in statements if is_idle or not BACKGROUND_STATEMENTS.search(it)
            ]
            commits, requests = statements.count("COMMIT"), dict(collections.Counter(s3.split()))
            note(f"{what}: {len(statements)} statements, {commits} transactions; S3: {requests}")
            return result

        with (
            nginx(site, folder / "proxy", port=7080),
            seedhead(folder / "gateway", settings, under=[], variables=variables) as gateway,
        ):
            count("Ten idle seconds", lambda: time.sleep(10), is_idle=True)
            for size in [64 << 10, 20 << 20, 100 << 20]:
                transfers(gateway, size, count)


def transfers(gateway: Gateway, size: int, count: Callable[..., Any]) -> None:
    name, content = f"{size >> 10} KiB", random_bytes(size, size)
    sent = count(f"PUT of {name}", lambda: gateway.request("/upload", "PUT", content))
    path = re.findall("/[0-9a-f]{64}", sent.read().decode())[0]
    count("  its first download", lambda: gateway.get(path))
    count("  its second", lambda: gateway.get(path))
    count("  its removal", lambda: gateway.cli("rm", path[1:]))
    file = write(gateway.folder / "file", random_bytes(size + 1, size))
    count(f"`seedhead add` of {name}", lambda: gateway.cli("add", file))
