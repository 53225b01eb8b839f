"""Fills a stopped gateway's catalog with the rows that uploads would create, without content."""

import contextlib
import hashlib
import itertools
import random
import sqlite3
from collections.abc import Iterator
from pathlib import Path

OWNERS, BATCH = 1000, 50_000
# Words to search for. COMMON_WORD is in a third of the file names. RARE_WORD is in exactly twenty
# names, whatever the number of files.
COMMON_WORD, RARE_WORD = "holiday", "zeppelin"
# Each of these words is in 1% of the file names, and no name contains both.
DISJOINT_WORDS = ["draft", "final"]
SYLLABLES = [a + b for a in "bcdfghklmnprstvw" for b in ["a", "e", "i", "o", "u", "en", "ar", "el"]]
INSERTS = [
    """INSERT INTO contents (id, size, layout, media_type, created_at)
       VALUES (:id, :size, 'blob', 'application/pdf', :time)""",
    "INSERT INTO pieces (content_id, position, sha1, blake3) VALUES (:id, 0, :sha1, :blake3)",
    """INSERT INTO torrents (infohash, name, piece_length, is_folder)
       VALUES (:infohash, :name, 2097152, 0)""",
    """INSERT INTO torrent_files (infohash, position, path, content_id)
       VALUES (:infohash, 0, '', :id)""",
    """INSERT INTO files (id, owner, content_id, name, folded_name, media_type, kind, visibility,
                          infohash, uploaded_at, published_at)
       VALUES (:number, :owner, :id, :name, :name, 'application/pdf', 'other', :visibility,
               :infohash, :time, :time * 1000)""",
    "INSERT INTO file_torrents (file_id, infohash) VALUES (:number, :infohash)",
    """INSERT INTO events (id, kind, created_at, subject, owner, fingerprint, json)
       SELECT :blake3, 1063, :time, :subject, :owner, :id, :event WHERE :visibility = 'public'""",
]


def rows(count: int, owners: list[bytes], event: str) -> Iterator[dict[str, object]]:
    """Generates the column values of `count` files, a quarter of which are public.

    Each file name has a few random words, and some words are far more frequent than others, as in
    real text.
    """
    rng = random.Random(1)
    words = ["".join(rng.choices(SYLLABLES, k=rng.randint(2, 4))) for _ in range(20_000)]
    weights = list(itertools.accumulate(1 / (rank + 10) for rank in range(len(words))))
    for number in range(1, count + 1):
        parts = rng.choices(words, cum_weights=weights, k=3)
        parts += [COMMON_WORD] * (number % 3 == 0) + [RARE_WORD] * (number % (count // 20) == 0)
        parts += [word for index, word in enumerate(DISJOINT_WORDS) if number % 100 == 4 * index]
        name, size = f"{' '.join(parts)} {rng.randrange(10_000)}.pdf", rng.randint(1, 2 << 20)
        sha256, sha1 = rng.randbytes(32), rng.randbytes(20)
        info = f"d6:lengthi{size}e4:name{len(name)}:{name}12:piece lengthi2097152e6:pieces20:"
        yield {
            "number": number,
            "time": 1_700_000_000 + number,
            "owner": rng.choice(owners),
            "id": sha256,
            "subject": b"f" + sha256,
            "sha1": sha1,
            "blake3": rng.randbytes(32),
            "infohash": hashlib.sha1(info.encode() + sha1 + b"e").digest(),
            "name": name,
            "size": size,
            "visibility": "unlisted" if number % 4 else "public",
            "event": event,
        }


def fill(data: Path, count: int, owner: bytes) -> None:
    """Inserts `count` files, spread over 1,000 owners. `owner` is one of those owners."""
    owners = [owner, *(random.Random(seed).randbytes(32) for seed in range(1, OWNERS))]
    with contextlib.closing(sqlite3.connect(data / "catalog.sqlite")) as catalog:
        catalog.executescript("PRAGMA journal_mode = OFF; PRAGMA cache_size = -2000000")
        [event] = catalog.execute("SELECT json FROM events").fetchone()
        made = rows(count, owners, event)
        while batch := list(itertools.islice(made, BATCH)):
            for insert in INSERTS:
                catalog.executemany(insert, batch)
        catalog.execute(
            """INSERT INTO accounts (id, used) SELECT owner, SUM(size) FROM files
               JOIN contents ON contents.id = content_id GROUP BY owner"""
        )
        catalog.commit()
