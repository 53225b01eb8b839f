//! Sends a relay its events, in order and one at a time. An event is sent again only if no answer to
//! it came, and a relay takes the same event only once.

use std::{convert::Infallible, time::Duration};

use anyhow::Result;
use nostr::{Event, JsonUtil};
use nostr_sdk::pool::relay::Error as SendError;
use tokio::time::{sleep, timeout};

use super::{BACKOFF, MAX_PAUSE, Relay, their_words};
use crate::{
    catalog::{self, Delivery, Parcel},
    content::Timestamp,
};

/// An event that keeps being put off is set aside for a while, so that it holds up no others.
const TRIES: u32 = 4;
const SET_ASIDE: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
enum Meaning {
    Taken,
    Later,
    Refused,
}

/// By NIP-01's prefixes, and by the words of relays that use none.
fn meaning(refusal: &str) -> Meaning {
    let refusal = refusal.trim().to_lowercase();
    match refusal.split_once(':').map_or("", |(prefix, _)| prefix) {
        "duplicate" => Meaning::Taken,
        "rate-limited" | "auth-required" | "error" => Meaning::Later,
        _ if ["rate limit", "rate-limit", "slow down", "too fast", "too many requests"]
            .iter()
            .any(|words| refusal.contains(words)) =>
        {
            Meaning::Later
        }
        _ => Meaning::Refused,
    }
}

pub async fn retry_refused(relay: &Relay) -> catalog::Result<()> {
    let mut tx = relay.catalog.begin().await?;
    tx.retry_holdups(relay.url.as_str_without_trailing_slash()).await?;
    tx.commit().await.map(drop)
}

pub async fn keep_sending(relay: &Relay, connection: &nostr_sdk::Relay) -> Result<Infallible> {
    let (catalog, url) = (&relay.catalog, relay.url.as_str_without_trailing_slash());
    // Events are made by jobs.
    let mut changes = catalog.job_changes();
    let mut put_off = 0;
    loop {
        changes.mark_unchanged();
        let Some(parcel) = next(relay).await? else {
            relay.state.lock().trouble = None;
            let _ = timeout(MAX_PAUSE, changes.changed()).await;
            continue;
        };
        let (meaning, words) = match connection.send_event(&Event::from_json(&parcel.json)?).await {
            Ok(_) => (Meaning::Taken, String::new()),
            Err(SendError::RelayMessage(words)) => (meaning(&words), their_words(&words)),
            Err(SendError::AuthenticationFailed) => {
                (Meaning::Later, "it did not accept the gateway's key (NIP-42)".into())
            }
            Err(SendError::Timeout) => (Meaning::Later, "it did not answer".into()),
            Err(error) => return Err(error.into()),
        };
        let is_put_off = meaning == Meaning::Later;
        put_off = if is_put_off { put_off + 1 } else { 0 };
        let delivery = match meaning {
            Meaning::Taken => Some(Delivery::Taken),
            Meaning::Refused => Some(Delivery::Refused(&words)),
            Meaning::Later => (put_off >= TRIES)
                .then(|| Delivery::Later(Timestamp::now().plus(SET_ASIDE), &words)),
        };
        if let Some(delivery) = delivery {
            let mut tx = catalog.begin().await?;
            tx.record_delivery(url, &parcel, delivery).await?;
            let _ = tx.commit().await?;
        }
        relay.state.lock().trouble = is_put_off.then_some(words);
        if is_put_off {
            sleep(BACKOFF.pause_after(put_off)).await;
        }
    }
}

/// Asked before every try, because an event may be retracted while it waits.
async fn next(relay: &Relay) -> catalog::Result<Option<Parcel>> {
    let Some(parcel) = relay
        .catalog
        .next_parcel(relay.url.as_str_without_trailing_slash(), Timestamp::now())
        .await?
    else {
        return Ok(None);
    };
    let mut tx = relay.catalog.begin().await?;
    let may_leave = tx.let_leave(parcel.id).await?;
    let _ = tx.commit().await?;
    Ok(may_leave.then_some(parcel))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_cannot_pass_is_permanent() {
        for (words, expected) in [
            ("duplicate: have it", Meaning::Taken),
            ("rate-limited: later", Meaning::Later),
            ("blocked: Slow down!", Meaning::Later),
            ("error: disk full", Meaning::Later),
            ("restricted: members only", Meaning::Refused),
            ("no", Meaning::Refused),
        ] {
            assert_eq!(meaning(words), expected);
        }
    }
}
