//! Reads and writes the session cookie, and detects cross-site requests that must not use it. This
//! module does no I/O.

use axum::http::{HeaderMap, HeaderValue, header};
use nostr::PublicKey;

use crate::{content::SecretToken, library::SESSION_LIFETIME};

pub struct SessionCookie {
    name: String,
    base: String,
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

impl SessionCookie {
    /// The cookie's name includes part of the gateway's key. Browsers share cookies between the
    /// ports of a host, so two gateways on one host need different names.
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

    /// Builds the `Set-SessionCookie` header, which removes the cookie if `session` is None. `Secure`
    /// follows the request's origin, so that sign-in also works at a plain HTTP address of an HTTPS
    /// gateway.
    pub fn write(&self, session: Option<SecretToken>, request: &HeaderMap) -> HeaderValue {
        let (value, age) = session
            .map_or((String::new(), 0), |secret| (secret.to_string(), SESSION_LIFETIME.as_secs()));
        let is_secure = text(request, "origin").unwrap_or(&self.base).starts_with("https:");
        let secure = if is_secure { "; Secure" } else { "" };
        let cookie =
            format!("{}={value}; Max-Age={age}; Path=/; HttpOnly; SameSite=Lax{secure}", self.name);
        HeaderValue::try_from(cookie).expect("a cookie is made of printable ASCII")
    }

    /// The defence against cross-site request forgery. Browsers report where a request comes from
    /// in `Sec-Fetch-SiteOrigin`, `Origin` or both. A request with neither header is allowed: it is not
    /// from a browser, so its sender cannot be tricked into sending a user's cookie.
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

    fn cookie() -> SessionCookie {
        SessionCookie::new(PublicKey::from_byte_array([0xab; 32]), "https://files.example.org")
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
            let ours = SecretToken::from(bytes);
            let decoy = SecretToken::from([0; 32]);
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
