//! Users, the owners of files, and the visibility that decides who may find a file.

use std::{fmt, str::FromStr};

use nostr::{PublicKey, nips::nip19::FromBech32};

use super::FileName;

/// Identifies a user. A user proves their identity with a Nostr signature, so the id is made from
/// their public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UserId(PublicKey);

impl From<PublicKey> for UserId {
    fn from(key: PublicKey) -> Self {
        Self(key)
    }
}

/// The owner of a file, a collection or an upload: a user, or an anonymous uploader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Owner {
    User(UserId),
    /// The owner of an unsigned upload. Unsigned uploads that differ in name or visibility have
    /// different owners, so that one stranger can neither learn nor change what another chose.
    Anonymous([u8; 16]),
}

impl From<UserId> for Owner {
    fn from(user: UserId) -> Self {
        Self::User(user)
    }
}

impl From<PublicKey> for Owner {
    fn from(key: PublicKey) -> Self {
        Self::User(key.into())
    }
}

impl Owner {
    pub fn anonymous(name: Option<&FileName>, visibility: Visibility) -> Self {
        let choices = format!("{}/{}", visibility.as_str(), name.map_or("", FileName::as_str));
        let mut id = [0; 16];
        blake3::Hasher::new().update(choices.as_bytes()).finalize_xof().fill(&mut id);
        Self::Anonymous(id)
    }

    /// The owner that stands for a caller who has not signed the request.
    pub fn unsigned() -> Self {
        Self::anonymous(None, Visibility::Unlisted)
    }

    pub fn user(self) -> Option<UserId> {
        match self {
            Self::User(user) => Some(user),
            Self::Anonymous(_) => None,
        }
    }

    /// The user's Nostr public key. An anonymous uploader has none.
    pub fn key(self) -> Option<PublicKey> {
        self.user().map(|UserId(key)| key)
    }

    /// The owner of a file that this caller stores under `name`. For a user, that is the user.
    pub fn of_named(self, name: Option<&FileName>, visibility: Visibility) -> Self {
        self.user().map_or_else(|| Self::anonymous(name, visibility), Self::User)
    }

    /// The owner of the parts that this caller uploads for a folder.
    pub fn of_parts(self, folder: &FileName) -> Self {
        self.of_named(Some(folder), Visibility::Unlisted)
    }

    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::User(UserId(key)) => key.as_bytes(),
            Self::Anonymous(id) => id,
        }
    }

    /// The account whose quota this owner's files count against. All unsigned uploads share one account.
    pub fn account(&self) -> &[u8] {
        match self {
            Self::User(UserId(key)) => key.as_bytes(),
            Self::Anonymous(_) => b"anonymous",
        }
    }
}

/// Writes a user's public key in hex, or the word "anonymous".
impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.key().map_or("anonymous".into(), |key| key.to_hex()))
    }
}

impl serde::Serialize for Owner {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl FromStr for Owner {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().eq_ignore_ascii_case("anonymous") {
            true => Ok(Self::unsigned()),
            false => parse_public_key(text).map(Self::from),
        }
    }
}

impl TryFrom<&[u8]> for Owner {
    type Error = String;

    fn try_from(bytes: &[u8]) -> Result<Self, String> {
        match bytes.try_into() {
            Ok(id) => Ok(Self::Anonymous(id)),
            Err(_) => {
                PublicKey::from_slice(bytes).map(Self::from).map_err(|error| error.to_string())
            }
        }
    }
}

/// Reads a person's key as npub or hex, in either case. The message never repeats the input, which
/// may be a secret pasted in the wrong place.
pub fn parse_public_key(text: &str) -> Result<PublicKey, String> {
    let text = text.trim().to_ascii_lowercase();
    let text = text.strip_prefix("nostr:").unwrap_or(&text);
    if text.starts_with("nsec") {
        return Err("this is a secret key (nsec); give its public key (npub) instead".into());
    }
    let key = PublicKey::from_hex(text).ok().or_else(|| PublicKey::from_bech32(text).ok());
    key.ok_or_else(|| "a public key is an npub or 64 hex digits".into())
}

/// Whether a file or a collection is listed and announced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase", try_from = "String")]
pub enum Visibility {
    /// Reachable by whoever has the hash or the magnet; listed and announced nowhere.
    Unlisted,
    /// Reachable in the same ways, and also listed and announced.
    Public,
}

impl Visibility {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Unlisted => "unlisted",
            Self::Public => "public",
        }
    }
}

impl FromStr for Visibility {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "unlisted" => Ok(Self::Unlisted),
            "public" => Ok(Self::Public),
            _ => Err("visibility is either unlisted or public".into()),
        }
    }
}

impl TryFrom<String> for Visibility {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use nostr::nips::nip19::ToBech32;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_secret_key_is_refused_without_being_repeated() {
        let secret = nostr::Keys::generate().secret_key().to_bech32().unwrap();
        let message = parse_public_key(&secret).unwrap_err();
        assert!(message.contains("secret key") && !message.contains(&secret));
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn every_spelling_gives_the_same_key(bytes: [u8; 32]) {
            let key = PublicKey::from_byte_array(bytes);
            for text in [key.to_hex(), key.to_bech32().unwrap(), format!("nostr:{}", key.to_bech32().unwrap())] {
                prop_assert_eq!(parse_public_key(&text), Ok(key));
                prop_assert_eq!(parse_public_key(&format!(" {}\r\n", text.to_uppercase())), Ok(key));
            }
        }

        #[test]
        fn other_text_is_no_key(text in "(npub1)?.{0,50}") {
            prop_assert!(parse_public_key(&text).is_err());
        }
    }
}
