"""Uploads images through blossom-client-sdk and PUT /media, and checks the results with Pillow."""

import io
import json
import struct
import urllib.error
import zlib

import blurhash
import pytest
from gateway import files_in, run_node, sha256, wait_until, write
from PIL import Image, ImageCms, ImageOps, ImageSequence
from PIL.ExifTags import Base as Tag
from PIL.PngImagePlugin import PngInfo

RED, GREEN, BLUE, CLEAR = (255, 0, 0, 255), (0, 255, 0, 255), (0, 0, 255, 255), (0, 0, 0, 0)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
SECRET = "10 Secret Street"
MAX_SIDE = 200
FITS, TOO_LARGE = (120, 80), (900, 600)


@pytest.fixture
def gateway(start):
    return start({"uploads.anonymous": True, "images.max_side": MAX_SIDE})


def quadrant_image(size, colours=(RED, GREEN, BLUE, CLEAR)):
    image = Image.new("RGBA", (2, 2))
    image.putdata(colours)
    return image.resize(size, Image.Resampling.NEAREST)


def encode_with_metadata(image, kind, orientation=1, **options):
    exif = Image.Exif()
    exif[Tag.Orientation] = orientation
    exif[Tag.GPSInfo] = {1: "N", 2: (10.0, 0.0, 0.0), 18: SECRET}
    text = PngInfo()
    text.add_text("Comment", SECRET)
    tags = {"exif": exif.tobytes(), "xmp": SECRET.encode(), "comment": SECRET, "pnginfo": text}
    image.save(file := io.BytesIO(), kind, **(tags if kind != "TIFF" else {}), **options)
    return file.getvalue()


def upload_to_media(gateway, original):
    blob = json.load(gateway.request("/media", "PUT", original))
    data = gateway.get(blob["url"])
    image = Image.open(io.BytesIO(data))
    assert sha256(data) == blob["sha256"] and blob["dim"] == "{}x{}".format(*image.size)
    assert SECRET.encode() not in data
    assert not image.getexif()
    return image


def assert_alike(image, reference):
    """Asserts that two images have nearly the same colour at the centre of each quadrant.

    The colour is ignored where both pixels are fully transparent.
    """
    for x, y in [(0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75)]:
        ours, theirs = (
            each.convert("RGBA").getpixel((x * each.width, y * each.height))
            for each in (image, reference)
        )
        if ours[3] or theirs[3]:
            assert ours == pytest.approx(theirs, abs=12)


def test_the_sdk_gets_a_photo_back_upright_and_small(start, tmp_path):
    gateway = start()
    photo = encode_with_metadata(quadrant_image((4000, 3000)).convert("RGB"), "JPEG", orientation=6)
    blob = run_node("media.js", gateway.url, write(tmp_path / "photo.jpg", photo))
    assert Image.open(io.BytesIO(gateway.get(blob["url"]))).size == (1920, 2560)
    assert ["ox", sha256(photo)] in blob["nip94"]


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP"])
def test_every_orientation_comes_back_upright_with_its_profile(gateway, kind):
    picture = quadrant_image(FITS).convert("RGB" if kind == "JPEG" else "RGBA")
    for orientation in range(1, 9):
        original = encode_with_metadata(picture, kind, orientation, icc_profile=PROFILE)
        assert SECRET.encode() in original
        image, upright = (
            upload_to_media(gateway, original),
            ImageOps.exif_transpose(Image.open(io.BytesIO(original))),
        )
        assert image.size == upright.size and image.info["icc_profile"] == PROFILE
        assert_alike(image, upright)


@pytest.mark.parametrize("size", [FITS, TOO_LARGE])
@pytest.mark.parametrize(
    ("kind", "mode", "options"),
    [
        ("JPEG", "RGB", {"progressive": True}),
        ("JPEG", "L", {}),
        ("JPEG", "CMYK", {}),
        ("PNG", "RGBA", {}),
        ("PNG", "LA", {}),
        ("PNG", "P", {}),
        ("WEBP", "RGBA", {}),
        ("GIF", "RGBA", {}),
        ("BMP", "RGB", {}),
        ("TIFF", "RGBA", {}),
    ],
)
def test_a_still_keeps_its_colours_and_transparency(gateway, size, kind, mode, options):
    original = encode_with_metadata(quadrant_image(size).convert(mode), kind, **options)
    before, image = (
        Image.open(io.BytesIO(original)),
        upload_to_media(gateway, original + SECRET.encode()),
    )
    assert image.size == (size if size == FITS else (MAX_SIDE, 133))
    assert_alike(image, before)
    if size == FITS:
        assert image.convert("RGBA").tobytes() == before.convert("RGBA").tobytes()


@pytest.mark.parametrize("size", [FITS, TOO_LARGE])
@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP"])
def test_an_animation_keeps_its_frames_timing_and_transparency(gateway, size, kind):
    turns = [(RED, GREEN, BLUE, CLEAR), (CLEAR, RED, GREEN, BLUE), (BLUE, CLEAR, RED, GREEN)]
    first, *rest = frames = [quadrant_image(size, colours) for colours in turns]
    timing = {"duration": [100, 200, 300], "loop": 0, "disposal": 2 if kind == "GIF" else 1}
    image = upload_to_media(
        gateway, encode_with_metadata(first, kind, save_all=True, append_images=rest, **timing)
    )
    assert (image.n_frames, image.info["loop"], image.width) == (3, 0, min(size[0], MAX_SIDE))
    for frame, expected, duration in zip(
        ImageSequence.Iterator(image), frames, timing["duration"], strict=True
    ):
        assert_alike(frame, expected)
        assert frame.info["duration"] == duration


def test_a_shrunk_png_keeps_its_gamma(gateway):
    gamma = PngInfo()
    gamma.add(b"gAMA", struct.pack("!I", 100_000))
    quadrant_image(TOO_LARGE).save(file := io.BytesIO(), "PNG", pnginfo=gamma)
    assert upload_to_media(gateway, file.getvalue()).info["gamma"] == 1.0


def test_an_upload_by_any_route_gets_a_thumbnail_a_size_and_a_blurhash(gateway, tmp_path):
    original = encode_with_metadata(
        Image.new("RGB", (1600, 1200), (200, 100, 50)), "JPEG", orientation=8
    )
    blob = json.load(gateway.request("/upload", "PUT", original))
    thumbnail = gateway.get(blob["thumb"])
    assert gateway.get(blob["url"]) == original and SECRET.encode() not in thumbnail
    assert (blob["dim"], Image.open(io.BytesIO(thumbnail)).size) == ("1200x1600", (480, 640))
    assert blurhash.decode(blob["blurhash"], 4, 4)[2][2] == pytest.approx([200, 100, 50], abs=12)

    write(tmp_path / "album/a.png", encode_with_metadata(quadrant_image(FITS), "PNG"))
    details = f"/api/files/{gateway.cli('add', tmp_path / 'album')['files'][0]['sha256']}"
    thumb = wait_until("it has a thumbnail", lambda: gateway.api(details).get("thumb"))
    assert_alike(Image.open(io.BytesIO(gateway.get(thumb))), quadrant_image(FITS))


def decompression_bombs():
    """Returns a small PNG, JPEG and GIF whose headers each claim 900 megapixels."""
    side = 30_000
    png = bytearray(encode_with_metadata(quadrant_image(FITS), "PNG"))
    png[16:24] = struct.pack("!II", side, side)
    png[29:33] = struct.pack("!I", zlib.crc32(png[12:29]))
    jpeg = bytearray(encode_with_metadata(quadrant_image(FITS).convert("RGB"), "JPEG"))
    frame = jpeg.index(b"\xff\xc0")
    jpeg[frame + 5 : frame + 9] = struct.pack("!HH", side, side)
    gif = bytearray(encode_with_metadata(quadrant_image(FITS), "GIF"))
    gif[6:10] = struct.pack("<HH", side, side)
    return [bytes(bomb) for bomb in (png, jpeg, gif)]


def test_a_decompression_bomb_is_refused_from_its_header(gateway):
    for bomb in decompression_bombs():
        with pytest.raises(urllib.error.HTTPError) as refusal:
            gateway.request("/media", "PUT", bomb)
        assert refusal.value.code == 413 and "30000 by 30000" in refusal.value.headers["X-Reason"]
    assert files_in(gateway.data / "blobs") == files_in(gateway.data / "staging") == []
    for bomb in decompression_bombs():
        blob = json.load(gateway.request("/upload", "PUT", bomb))
        assert "thumb" not in blob and gateway.get(blob["url"]) == bomb


def test_the_orientation_is_found_wherever_it_was_put(gateway):
    exif = Image.Exif()
    exif[Tag.Orientation] = 6
    block, image = exif.tobytes(), quadrant_image(FITS).convert("RGB")

    jpeg = encode_with_metadata(image, "JPEG")
    before_another = jpeg[:2] + b"\xff\xe1" + struct.pack(">H", len(block) + 2) + block + jpeg[2:]

    image.save(png := io.BytesIO(), "PNG")
    chunk = b"eXIf" + block[6:]
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    after_the_pixels = png.getvalue()[:-12] + chunk + png.getvalue()[-12:]

    image.save(file := io.BytesIO(), "WEBP", exif=block)
    webp = file.getvalue()
    chunks = webp[8 : webp.index(b"EXIF")] + b"EXIF" + struct.pack("<I", len(block)) + block
    with_a_prefix = b"RIFF" + struct.pack("<I", len(chunks)) + chunks

    for original in [before_another, after_the_pixels, with_a_prefix]:
        assert upload_to_media(gateway, original).size == FITS[::-1]


def test_a_gif_that_plays_once_still_does(gateway):
    second = [quadrant_image(TOO_LARGE, (BLUE, RED, GREEN, RED))]
    image = upload_to_media(
        gateway,
        encode_with_metadata(quadrant_image(TOO_LARGE), "GIF", save_all=True, append_images=second),
    )
    assert image.n_frames == 2 and "loop" not in image.info
