//! The settings for encryption at rest, and the operator's master key.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, STANDARD_NO_PAD},
};
use toml::Value;

use super::{Error, key_file, raw_settings::RawSettings, text, values::SettingValue};

/// The `[encryption]` section of the settings. At most one of `key` and `key_file` is set.
#[derive(Clone, Debug, PartialEq)]
pub struct EncryptionConfig {
    pub enabled: bool,
    pub key: Option<MasterKey>,
    pub key_file: Option<PathBuf>,
}

impl EncryptionConfig {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Self, Error> {
        let key = raw.optional("encryption.key")?;
        let key_file = raw.path("encryption.key_file", None)?;
        if key.is_some() && key_file.is_some() {
            return Err(Error(
                "encryption.key and encryption.key_file are both set; keep one".into(),
            ));
        }
        Ok(Self { enabled: raw.get("encryption.enabled", false)?, key, key_file })
    }
}

/// The operator's 32-byte key for encryption at rest. Error messages and debug output never show
/// it.
#[derive(Clone, PartialEq)]
pub struct MasterKey(pub [u8; 32]);

impl MasterKey {
    pub fn generate() -> Self {
        Self(rand::random())
    }

    pub fn from_file(path: &Path) -> Result<Self, Error> {
        Self::parse(&text::read(path)?)
            .map_err(|reason| Error(format!("{}: {reason}", path.display())))
    }

    /// The key in base64, which is how a key file stores it.
    pub fn to_base64(&self) -> String {
        STANDARD.encode(self.0)
    }

    /// Writes the key to a new file. Fails if the file exists, so that no key is ever overwritten.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        key_file::create_with_line(path, &self.to_base64())
    }

    /// Parses a key in standard base64, URL-safe base64 or hex. Ignores whitespace, quotes around
    /// the key and `#` comments.
    fn parse(text: &str) -> Result<Self, &'static str> {
        let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default());
        let word: String = lines.flat_map(str::split_whitespace).collect();
        let word = word.trim_matches(['"', '\'']).trim_end_matches('=');
        let bytes = match word.len() {
            64 => hex::decode(word).ok(),
            _ => STANDARD_NO_PAD.decode(word.replace('-', "+").replace('_', "/")).ok(),
        };
        let key = bytes.and_then(|bytes| bytes.try_into().ok());
        key.map(Self)
            .ok_or("an encryption key is 32 bytes in base64, as `openssl rand -base64 32` prints")
    }
}

impl SettingValue for MasterKey {
    fn read(value: &Value) -> Result<Self, String> {
        Ok(Self::parse(value.as_str().unwrap_or_default())?)
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MasterKey")
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn a_key_is_found_however_it_was_pasted(key: [u8; 32], before in "(# mine\n)?[ \n\t]{0,3}") {
        let url_safe = base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(key);
        for word in [MasterKey(key).to_base64(), format!("\"{url_safe}\""), hex::encode_upper(key)] {
            proptest::prop_assert_eq!(MasterKey::parse(&format!("{before}{word} \n\n")), Ok(MasterKey(key)));
        }
    }

    #[test]
    fn a_key_of_another_length_is_refused(bytes in proptest::collection::vec(proptest::num::u8::ANY, 0..47)) {
        proptest::prop_assert_eq!(MasterKey::parse(&STANDARD.encode(&bytes)).is_ok(), bytes.len() == 32);
    }
}
