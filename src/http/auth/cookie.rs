//! The session cookie, and the rule that keeps other sites from using it. Decisions only.

use axum::http::{HeaderMap, HeaderValue, header};
use nostr::PublicKey;

use crate::{content::SecretToken, library::SESSION_LIFETIME};

pub struct Cookie {
    name: String,
    base: String,
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

impl Cookie {
    /// Browsers do not keep ports apart, so two gateways on one host need two names.
    pub fn new(gateway: PublicKey, base: &str) -> Self {
        Self { name: format!("seedhead_{}", &gateway.to_hex()[..8]), base: base.to_owned() }
    }

    pub fn read(&self, headers: &HeaderMap) -> Option<SecretToken> {
        let lines = headers.get_all(header::COOKIE).into_iter();
        lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).find_map(|pair| {
            let (name, value) = str::from_utf8(pair).ok()?.split_once('=')?;
            value.parse().ok().filter(|_| name.trim() == self.name)
        })
    }

    /// None removes it. A page at a plain address of an HTTPS gateway gets a cookie that works there.
    pub fn write(&self, session: Option<SecretToken>, request: &HeaderMap) -> HeaderValue {
        let (value, age) = session
            .map_or((String::new(), 0), |secret| (secret.to_string(), SESSION_LIFETIME.as_secs()));
        let is_secure = text(request, "origin").unwrap_or(&self.base).starts_with("https:");
        let secure = if is_secure { "; Secure" } else { "" };
        let cookie =
            format!("{}={value}; Max-Age={age}; Path=/; HttpOnly; SameSite=Lax{secure}", self.name);
        HeaderValue::try_from(cookie).expect("a cookie is made of printable ASCII")
    }

    /// Browsers say where a request comes from, in one header or both. What sends neither is no
    /// browser, and has no one else's cookie to be tricked into sending.
    pub fn is_from_our_pages(&self, headers: &HeaderMap) -> bool {
        let is_ours = |origin: &str| {
            let host = origin.strip_prefix("https://").or(origin.strip_prefix("http://"));
            origin == self.base || (host.is_some() && host == text(headers, "host"))
        };
        matches!(text(headers, "sec-fetch-site"), None | Some("same-origin" | "none"))
            && text(headers, "origin").is_none_or(is_ours)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn cookie() -> Cookie {
        Cookie::new(PublicKey::from_byte_array([0xab; 32]), "https://files.example.org")
    }

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        let pair = |&(name, value): &(&str, &str)| {
            (name.parse().unwrap(), HeaderValue::from_bytes(value.as_bytes()).unwrap())
        };
        pairs.iter().map(pair).collect()
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn ours_is_found_among_any_others(bytes: [u8; 32], others in "([ -~é]{0,9}; ?){0,3}") {
            let (ours, decoy) = (SecretToken::from(bytes), SecretToken::from([0; 32]));
            let line = format!("{others}xseedhead_abababab={decoy}; seedhead_abababab={ours};{others}");
            prop_assert_eq!(cookie().read(&headers(&[("cookie", "a=b"), ("cookie", &line)])), Some(ours));
            prop_assert_eq!(cookie().read(&headers(&[("cookie", &others)])), None);
        }

        #[test]
        fn only_our_own_origin_passes(origin in "null|https://(x\\.)?files\\.example\\.org(\\.x|:8443)?|http://127\\.0\\.0\\.1:987[78]") {
            let is_ours = ["https://files.example.org", "http://127.0.0.1:9877"].contains(&origin.as_str());
            let request = headers(&[("origin", &origin), ("host", "127.0.0.1:9877")]);
            prop_assert_eq!(cookie().is_from_our_pages(&request), is_ours);
        }
    }
}
