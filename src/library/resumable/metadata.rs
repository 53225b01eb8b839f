//! Parses tus's `Upload-TusMetadata` header, in which an uploader describes a resumable upload. This
//! module does no I/O.

use std::{collections::HashMap, fmt::Display, str::FromStr};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};

use crate::{
    api::IfAlreadyOwned,
    content::{ContentId, FileName, Visibility},
};

const MAX_BYTES: usize = 4096;

#[derive(Debug, Default, PartialEq)]
pub struct TusMetadata {
    pub name: Option<FileName>,
    /// The media type that the uploader declared.
    pub label: Option<String>,
    pub visibility: Option<Visibility>,
    pub hash: Option<ContentId>,
    pub if_held: IfAlreadyOwned,
    /// A key with which a client that does not store upload URLs can find the upload again.
    pub resume: Option<FileName>,
    /// The client's identifier for a collection that it will create later. If this is set, the
    /// upload becomes a part of that collection instead of a file.
    pub folder: Option<FileName>,
}

/// The header's keys in lower case, each with its base64 value.
struct TusMetadataPairs<'a>(HashMap<String, &'a str>);

impl TusMetadataPairs<'_> {
    /// Decodes and parses the value of the first of `keys` that has a value. The values of other
    /// keys are not decoded, so they may contain any bytes.
    fn get<T: FromStr<Err: Display>>(&self, keys: &[&str]) -> Result<Option<T>, String> {
        for key in keys {
            let encoded = self.0.get(*key).copied().unwrap_or_default().trim_end_matches('=');
            let bytes = STANDARD_NO_PAD
                .decode(encoded.replace('-', "+").replace('_', "/"))
                .map_err(|_| format!("the value of {key} is not base64"))?;
            match String::from_utf8_lossy(&bytes).trim() {
                "" => {}
                text => return text.parse().map(Some).map_err(|reason| format!("{key}: {reason}")),
            }
        }
        Ok(None)
    }
}

impl FromStr for TusMetadata {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > MAX_BYTES || text.contains(|c| !matches!(c, ' '..='~')) {
            return Err(format!("it has at most {MAX_BYTES} bytes, and its values are base64"));
        }
        let mut pairs = TusMetadataPairs(HashMap::new());
        for pair in text.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once(' ').unwrap_or((pair, ""));
            if pairs.0.insert(key.to_ascii_lowercase(), value.trim()).is_some() {
                return Err(format!("the key {key} is there twice"));
            }
        }
        Ok(Self {
            name: pairs.get(&["filename", "name"])?,
            label: pairs.get(&["filetype", "type"])?,
            visibility: pairs.get(&["visibility"])?,
            hash: pairs.get(&["sha256"])?,
            if_held: pairs.get(&["if_held"])?.unwrap_or_default(),
            resume: pairs.get(&["resume"])?,
            folder: pairs.get(&["folder"])?,
        })
    }
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_fault_is_named() {
        for (text, cause) in [
            ("filename a.txt", "filename is not base64"),
            ("name YQ==,NAME Yg==", "NAME is there twice"),
            ("visibility YQ==", "unlisted or public"),
            ("filename é", "base64"),
        ] {
            assert!(text.parse::<TusMetadata>().unwrap_err().contains(cause), "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_name_arrives_whatever_stands_beside_it(name in "(?s).{0,20}", other: Vec<u8>, gap in " {0,2}") {
            for alphabet in [STANDARD, URL_SAFE_NO_PAD] {
                let other = alphabet.encode(&other);
                let encoded = alphabet.encode(&name);
                let text = format!("flag,{gap}other {other},{gap}FileName {encoded}{gap},");
                prop_assert_eq!(text.parse(), Ok(TusMetadata { name: name.parse().ok(), ..TusMetadata::default() }));
            }
        }

        #[test]
        fn what_is_accepted_can_be_sent_back_as_a_header(text in "(?s)(name |sha256 |,|.){0,12}") {
            prop_assert!(text.parse::<TusMetadata>().is_err() || text.bytes().all(|byte| (32..127).contains(&byte)));
        }
    }
}
