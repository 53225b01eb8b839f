//! Fixed-length hashes, keys and random ids. Each kind has a type of its own, so that the compiler
//! rejects one kind where another is expected.

use std::{fmt, str::FromStr};

use aws_lc_rs::digest::{Context, Digest, SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use data_encoding::HEXLOWER_PERMISSIVE;

/// Defines a newtype around `$len` bytes that is parsed, displayed and serialized as hex. `$what`
/// names the value in error messages.
macro_rules! digest_type {
    ($(#[$doc:meta])* $name:ident, $len:literal, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name([u8; $len]);

        impl $name {
            pub fn as_bytes(&self) -> &[u8; $len] {
                &self.0
            }
        }

        impl From<[u8; $len]> for $name {
            fn from(bytes: [u8; $len]) -> Self {
                Self(bytes)
            }
        }

        impl TryFrom<&[u8]> for $name {
            type Error = String;

            fn try_from(bytes: &[u8]) -> Result<Self, String> {
                let exact = bytes.try_into();
                exact.map(Self).map_err(|_| format!("{} is {} bytes, not {}", $what, $len, bytes.len()))
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let digits = text.trim().as_bytes();
                let mut bytes = [0; $len];
                let is_hex = digits.len() == $len * 2
                    && HEXLOWER_PERMISSIVE.decode_mut(digits, &mut bytes).is_ok();
                is_hex.then_some(Self(bytes)).ok_or_else(|| format!("{} is {} hex digits", $what, $len * 2))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let mut digits = [0; $len * 2];
                hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
                f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

digest_type!(
    /// The SHA-256 of some content's bytes. Content is stored and requested under this hash.
    ContentId, 32, "a SHA-256"
);
digest_type!(
    /// The BLAKE3 hash of one 2 MiB piece. It is used to verify the piece, as the piece's cache
    /// key, and as the file name when the piece is stored as a chunk.
    PieceDigest, 32, "a BLAKE3 digest"
);
digest_type!(
    /// A BitTorrent v1 infohash: the SHA-1 of a torrent's info dictionary.
    InfoHash, 20, "an infohash"
);

digest_type!(
    /// The id of a Nostr event.
    EventId, 32, "an event id"
);
digest_type!(
    /// An Ed25519 public key. It identifies a publisher's feed on the DHT, or a channel.
    SigningKeyId, 32, "a key"
);

digest_type!(
    /// The id of a resumable upload. It is random, so that other users cannot guess it.
    UploadId, 16, "an upload's id"
);
digest_type!(
    /// The id of an import. It is random, so that other users cannot guess it.
    ImportId, 16, "an import's id"
);
digest_type!(
    /// A random 32-byte bearer token, such as a session cookie, the token in a sign-in link, or a
    /// sign-in challenge.
    SecretToken, 32, "a token"
);

impl SecretToken {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    /// The token's SHA-256. Tokens are stored and looked up by this hash, so that neither a copy of
    /// the database nor the timing of a lookup reveals a token.
    pub fn digest(&self) -> ContentId {
        ContentId::of(self.as_bytes())
    }
}

fn to_array<const N: usize>(digest: Digest) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(digest.as_ref());
    bytes
}

impl ContentId {
    pub fn of(bytes: &[u8]) -> Self {
        Self(to_array(digest(&SHA256, bytes)))
    }

    pub fn hasher() -> ContentHasher {
        ContentHasher(Context::new(&SHA256))
    }
}

/// Computes the SHA-256 of a stream incrementally, giving its [`ContentId`].
pub struct ContentHasher(Context);

impl ContentHasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> ContentId {
        ContentId(to_array(self.0.finish()))
    }
}

impl PieceDigest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

impl InfoHash {
    pub fn of(info: &[u8]) -> Self {
        Self(to_array(digest(&SHA1_FOR_LEGACY_USE_ONLY, info)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn hashes_match_the_published_vectors() {
        let sha256 = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        assert_eq!(ContentId::of(b"abc").to_string(), sha256);
        assert_eq!(InfoHash::of(b"abc").to_string(), "a9993e364706816aba3e25717850c26c9cd0d89d");
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_hash_reads_back_in_either_case(bytes: [u8; 32]) {
            let id = ContentId::from(bytes);
            prop_assert_eq!(id.to_string().parse(), Ok(id));
            prop_assert_eq!(format!(" {} ", id.to_string().to_uppercase()).parse(), Ok(id));
        }

        #[test]
        fn only_64_hex_digits_parse(text in "[0-9a-gé]{60,66}") {
            let valid = text.len() == 64 && text.bytes().all(|b| b.is_ascii_hexdigit());
            prop_assert_eq!(text.parse::<ContentId>().is_ok(), valid);
        }
    }
}
