//! Parses a followed key's torrent, file or video event into one validated form. No I/O.

use nostr::Event;
use serde::Serialize;
use url::Url;

use crate::{
    announce::drafts::{FILE_KIND, TORRENT_KIND},
    content::{ContentId, EventId, InfoHash, MediaType, Timestamp, printable},
    torrent::{escape, magnet_infohash},
};

const MAX_TEXT_LENGTH: usize = 500;
const MAX_LINK_LENGTH: usize = 8192;

/// The torrent, file or video that a followed key's Nostr event announces. It is safe to display:
/// every link is `http`, `https` or `magnet`, and all text is printable.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Announcement {
    pub name: String,
    pub description: Option<String>,
    pub size: Option<u64>,
    #[serde(rename = "type")]
    pub media_type: Option<MediaType>,
    pub url: Option<String>,
    pub sha256: Option<ContentId>,
    pub infohash: Option<InfoHash>,
    pub magnet: Option<String>,
    pub thumb: Option<String>,
    pub dim: Option<String>,
    pub duration: Option<f64>,
}

/// An announcement together with its event's id, author and date, as the catalog stores it in JSON.
#[derive(Serialize)]
pub struct StoredAnnouncement {
    pub id: EventId,
    pub nevent: String,
    pub pubkey: String,
    pub kind: u16,
    pub created_at: Timestamp,
    #[serde(flatten)]
    pub item: Announcement,
}

/// Returns the values of each of the event's tags that has this name.
pub fn tags<'a>(event: &'a Event, name: &'a str) -> impl Iterator<Item = &'a [String]> {
    event.tags.iter().filter_map(move |tag| {
        tag.as_slice().split_first().filter(|(key, _)| *key == name).map(|(_, values)| values)
    })
}

fn text(text: &str) -> Option<String> {
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    (!words.is_empty()).then(|| printable(&words[..words.floor_char_boundary(MAX_TEXT_LENGTH)]))
}

fn web_link(text: &str) -> Option<String> {
    Url::parse(text)
        .ok()
        .filter(|url| {
            matches!(url.scheme(), "http" | "https") && url.as_str().len() <= MAX_LINK_LENGTH
        })
        .map(Into::into)
}

impl Announcement {
    /// Parses a torrent, file or video event. The error says what the event lacks.
    pub fn of(event: &Event) -> Result<Self, &'static str> {
        let kind = event.kind.as_u16();
        // A video event has its fields in its first `imeta` tag, each written as "name value".
        let imeta = tags(event, "imeta").next().unwrap_or_default();
        let field = |name: &'static str| {
            let in_imeta =
                imeta.iter().find_map(|field| field.strip_prefix(name)?.strip_prefix(' '));
            in_imeta
                .or_else(|| tags(event, name).find_map(|values| values.first()).map(String::as_str))
                .map(str::trim)
        };
        let is_dim = |dim: &&str| {
            dim.split_once('x')
                .is_some_and(|(w, h)| w.parse::<u16>().is_ok() && h.parse::<u16>().is_ok())
        };
        let mut item = Self {
            name: String::new(),
            description: text(&event.content),
            size: field("size").and_then(|size| size.parse().ok()),
            media_type: field("m").and_then(MediaType::from_content_type),
            url: field("url").and_then(web_link),
            sha256: field("x").and_then(|hash| hash.parse().ok()),
            infohash: field(if kind == TORRENT_KIND { "x" } else { "i" })
                .and_then(|hash| hash.parse().ok()),
            magnet: None,
            thumb: field("thumb").or(field("image")).and_then(web_link),
            dim: field("dim").filter(is_dim).map(str::to_owned),
            duration: field("duration")
                .and_then(|seconds| seconds.parse().ok())
                .filter(|seconds| (0.0..1e7).contains(seconds)),
        };
        match (kind, item.infohash, &item.url) {
            (TORRENT_KIND, None, _) => {
                return Err("a torrent event needs an infohash in its x tag");
            }
            (TORRENT_KIND, ..) | (_, _, Some(_)) | (FILE_KIND, Some(_), _) => {}
            _ => return Err("a file or video event needs an http or https url"),
        }
        let named = ["title", "name"].into_iter().find_map(|name| text(field(name)?));
        let unnamed = || text(field("alt").or(item.url.as_deref())?);
        item.name = named
            .or_else(|| item.description.take())
            .or_else(unnamed)
            .unwrap_or_else(|| "Untitled".into());
        let listed_sizes = tags(event, "file").filter_map(|file| file.get(1)?.parse().ok());
        item.size = item.size.or(listed_sizes.reduce(u64::saturating_add));
        item.magnet = item.infohash.map(|infohash| {
            let given = field("magnet").filter(|magnet| {
                magnet.len() <= MAX_LINK_LENGTH && magnet_infohash(magnet) == Some(infohash)
            });
            given.map_or_else(|| magnet(event, infohash, &item.name), printable)
        });
        Ok(item)
    }
}

fn magnet(event: &Event, infohash: InfoHash, name: &str) -> String {
    let trackers = tags(event, "tracker")
        .filter_map(|values| values.first())
        .filter(|url| url.len() <= 200)
        .take(10);
    let trackers: String = trackers.map(|url| format!("&tr={}", escape(url))).collect();
    format!("magnet:?xt=urn:btih:{infohash}&dn={}{trackers}", escape(name))
}

#[cfg(test)]
mod tests {
    use nostr::{EventBuilder, Keys, Tag};
    use proptest::prelude::*;

    use super::*;

    fn event(kind: u16, content: &str, tags: Vec<Vec<String>>) -> Event {
        let builder = EventBuilder::new(kind.into(), content)
            .tags(tags.into_iter().filter_map(|tag| Tag::parse(tag).ok()));
        builder.sign_with_keys(&Keys::parse(&"11".repeat(32)).unwrap()).unwrap()
    }

    #[test]
    fn a_plain_nip_35_event_gets_a_magnet_and_a_size() {
        let hash = "ab".repeat(20);
        let tags = [
            &["title", "A b"][..],
            &["x", &hash],
            &["file", "a", "1"],
            &["file", "b", "2"],
            &["tracker", "udp://t:1"],
            &["magnet", "javascript:1"],
        ];
        let item = Announcement::of(&event(
            TORRENT_KIND,
            "",
            tags.iter().map(|tag| tag.iter().map(ToString::to_string).collect()).collect(),
        ))
        .unwrap();
        assert_eq!(
            (item.size, item.magnet),
            (Some(3), Some(format!("magnet:?xt=urn:btih:{hash}&dn=A%20b&tr=udp%3A%2F%2Ft%3A1")))
        );
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn whatever_an_event_says_an_item_is_safe_to_show(
            kind in prop::sample::select(&[2003u16, 1063, 21][..]),
            content in "(?s).{0,9}",
            tags in prop::collection::vec(
                ("url|x|i|magnet|thumb|title|size|dim|imeta|file", "(url )?(https://a/|javascript:|magnet:\\?|(ab){20}|9{30})?(?s).{0,3}"),
                0..9,
            ),
        ) {
            if let Ok(item) = Announcement::of(&event(kind, &content, tags.into_iter().map(|(name, value)| vec![name, value]).collect())) {
                prop_assert!(!item.name.is_empty() && printable(&item.name) == item.name);
                prop_assert!([&item.url, &item.thumb].into_iter().flatten().all(|link| link.starts_with("https://")));
                prop_assert_eq!(item.magnet.as_deref().and_then(magnet_infohash), item.infohash);
                prop_assert!(item.url.is_some() || item.magnet.is_some());
            }
        }
    }
}
