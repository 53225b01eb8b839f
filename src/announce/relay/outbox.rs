//! Sends the gateway's events to one relay, one at a time, deletion events first. An event is
//! resent only if the relay did not answer or asked for a retry. Resending is harmless, because a
//! relay stores each event only once.

use std::{convert::Infallible, time::Duration};

use anyhow::Result;
use nostr::{Event, JsonUtil};
use nostr_sdk::pool::relay::Error as SendError;
use tokio::time::{sleep, timeout};

use super::state::{BACKOFF, MAX_PAUSE, Relay, their_words};
use crate::{
    announce::{drafts::OUR_CLIENT, limits::EventLimits},
    catalog::{self, Delivery, Parcel, ParcelTurn},
    content::Timestamp,
    fetch::Relays,
};

/// After this many transient refusals in a row, an event is postponed for `POSTPONE_FOR`, so that
/// it does not block the events behind it.
const TRIES: u32 = 4;
const SET_ASIDE: Duration = Duration::from_secs(60);

/// An event is postponed each time the relay has closed the connection on it this many more times.
const HANG_UPS: u32 = 2;
/// If a relay keeps closing the connection on an event of more than this many bytes, the event
/// counts as refused. With a smaller event, the relay itself is more likely to be at fault.
const LARGE: usize = 4096;

/// The result of one attempt to send an event to a relay.
#[derive(Debug, PartialEq)]
enum Meaning {
    Taken,
    Later,
    /// Retry later, and send other events in the meantime.
    SetAside,
    Refused,
}

/// Classifies a relay's refusal by its NIP-01 prefix, or by common phrases for relays that use no
/// prefix.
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

pub async fn keep_sending(
    relay: &Relay,
    connection: &nostr_sdk::Relay,
    limits: EventLimits,
    all_relays: &Relays,
) -> Result<Infallible> {
    let catalog = &relay.catalog;
    let url = relay.url.as_str_without_trailing_slash();
    // Jobs create the events, so a change in the job queue may mean that there is a new event.
    let mut changes = catalog.job_changes();
    let mut put_off = 0;
    loop {
        changes.mark_unchanged();
        let Some(parcel) = next(relay).await? else {
            relay.state.lock().trouble = None;
            let _ = timeout(MAX_PAUSE, changes.changed()).await;
            continue;
        };
        let event = Event::from_json(&parcel.json)?;
        let (meaning, words) = if parcel.turn == ParcelTurn::Passed
            || would_replace_a_persons_event(all_relays, &event).await
        {
            (Meaning::Taken, String::new())
        } else if let Some(words) = limits.refusal(&parcel.json, event.tags.len()) {
            (Meaning::Refused, words)
        } else {
            offer(relay, connection, &parcel, &event).await?
        };
        let is_put_off = meaning == Meaning::Later;
        put_off = if is_put_off { put_off + 1 } else { 0 };
        let delivery = match meaning {
            Meaning::Taken => Some(Delivery::Taken),
            Meaning::Refused => Some(Delivery::Refused(&words)),
            Meaning::Later if put_off < TRIES => None,
            Meaning::Later | Meaning::SetAside => {
                Some(Delivery::Later(Timestamp::now().plus(SET_ASIDE), &words))
            }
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

/// Whether sending this profile or relay list would replace one that a person has published. The
/// gateway's key may be a person's own key, and their events must stay. Clients use the newest
/// version on any relay, so every relay is asked.
async fn would_replace_a_persons_event(relays: &Relays, event: &Event) -> bool {
    let is_ours = |event: &Event| event.tags.iter().any(|tag| tag.as_slice() == OUR_CLIENT);
    is_ours(event)
        && relays.newest_of_each(event.pubkey, event.kind).await.iter().any(|it| !is_ours(it))
}

/// Sends one event. Returns the outcome, and the reason if the relay did not accept the event.
async fn offer(
    relay: &Relay,
    connection: &nostr_sdk::Relay,
    parcel: &Parcel,
    event: &Event,
) -> Result<(Meaning, String)> {
    // Count the attempt before sending, because a disconnect cancels this future.
    let count = *relay.hang_ups.lock().entry(parcel.id).and_modify(|it| *it += 1).or_insert(1);
    if count.is_multiple_of(HANG_UPS + 1) {
        let is_hopeless = count > HANG_UPS + 1 && parcel.json.len() > LARGE;
        let meaning = if is_hopeless { Meaning::Refused } else { Meaning::SetAside };
        return Ok((meaning, format!("it hangs up on an event of {} bytes", parcel.json.len())));
    }
    let answer = match connection.send_event(event).await {
        Ok(_) => (Meaning::Taken, String::new()),
        Err(SendError::RelayMessage(words)) => (meaning(&words), their_words(&words)),
        Err(SendError::AuthenticationFailed) => {
            (Meaning::Later, "it did not accept the gateway's key (NIP-42)".into())
        }
        Err(SendError::Timeout) => (Meaning::Later, "it did not answer".into()),
        Err(error) => return Err(error.into()),
    };
    relay.hang_ups.lock().remove(&parcel.id);
    Ok(answer)
}

/// Returns the next event to send. Call this before every attempt, because an event may be
/// retracted while it waits.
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
