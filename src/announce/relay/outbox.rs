//! Sends the gateway's events to one relay, one at a time, deletion events first. An event is
//! resent only if the relay did not answer or asked for a retry. Resending is harmless, because a
//! relay stores each event only once.

use std::{convert::Infallible, time::Duration};

use anyhow::Result;
use nostr::{Event, JsonUtil};
use nostr_sdk::pool::relay::Error as SendError;
use tokio::time::{sleep, timeout};

use super::state::{BACKOFF, MAX_RETRY_DELAY, RelayHandle, sanitize_relay_text};
use crate::{
    announce::{drafts::CLIENT_TAG, limits::RelayEventSizeLimits},
    catalog::{self, OutboxCursorPosition, OutboxEvent, RelayDeliveryOutcome},
    content::Timestamp,
    fetch::NostrRelayLookup,
};

/// After this many transient refusals in a row, an event is postponed for `POSTPONE_FOR`, so that
/// it does not block the events behind it.
const MAX_TRANSIENT_REFUSALS: u32 = 4;
const POSTPONE_FOR: Duration = Duration::from_secs(60);

/// An event is postponed each time the relay has closed the connection on it this many more times.
const DISCONNECTS_TO_POSTPONE: u32 = 2;
/// If a relay keeps closing the connection on an event of more than this many bytes, the event
/// counts as refused. With a smaller event, the relay itself is more likely to be at fault.
const LARGE_EVENT_BYTES: usize = 4096;

/// The result of one attempt to send an event to a relay.
#[derive(Debug, PartialEq)]
enum RelaySendOutcome {
    Accepted,
    Retry,
    /// Retry later, and send other events in the meantime.
    Postpone,
    Refused,
}

/// Classifies a relay's refusal by its NIP-01 prefix, or by common phrases for relays that use no
/// prefix.
fn classify_refusal(refusal: &str) -> RelaySendOutcome {
    let refusal = refusal.trim().to_lowercase();
    match refusal.split_once(':').map_or("", |(prefix, _)| prefix) {
        "duplicate" => RelaySendOutcome::Accepted,
        "rate-limited" | "auth-required" | "error" => RelaySendOutcome::Retry,
        _ if ["rate limit", "rate-limit", "slow down", "too fast", "too many requests"]
            .iter()
            .any(|phrase| refusal.contains(phrase)) =>
        {
            RelaySendOutcome::Retry
        }
        _ => RelaySendOutcome::Refused,
    }
}

/// Queues again the events that the relay has refused or postponed.
pub async fn retry_refused(relay: &RelayHandle) -> catalog::Result<()> {
    let mut tx = relay.catalog.begin().await?;
    tx.retry_undelivered_events(relay.url.as_str_without_trailing_slash()).await?;
    tx.commit().await
}

/// Sends queued events until the connection or the catalog fails.
pub async fn keep_sending(
    relay: &RelayHandle,
    connection: &nostr_sdk::Relay,
    limits: RelayEventSizeLimits,
    all_relays: &NostrRelayLookup,
) -> Result<Infallible> {
    let catalog = &relay.catalog;
    let url = relay.url.as_str_without_trailing_slash();
    // Jobs create the events, so a change in the job queue may mean that there is a new event.
    let mut changes = catalog.job_changes();
    let mut retries = 0;
    loop {
        changes.mark_unchanged();
        let Some(queued) = next_event(relay).await? else {
            relay.state.lock().trouble = None;
            let _ = timeout(MAX_RETRY_DELAY, changes.changed()).await;
            continue;
        };
        let event = Event::from_json(&queued.json)?;
        let (outcome, reason) = if queued.order == OutboxCursorPosition::AlreadySent
            || would_replace_a_persons_event(all_relays, &event).await
        {
            (RelaySendOutcome::Accepted, String::new())
        } else if let Some(reason) = limits.refusal(&queued.json, event.tags.len()) {
            (RelaySendOutcome::Refused, reason)
        } else {
            send_event(relay, connection, &queued, &event).await?
        };
        let is_retry = outcome == RelaySendOutcome::Retry;
        retries = if is_retry { retries + 1 } else { 0 };
        let delivery = match outcome {
            RelaySendOutcome::Accepted => Some(RelayDeliveryOutcome::Accepted),
            RelaySendOutcome::Refused => Some(RelayDeliveryOutcome::Refused(&reason)),
            RelaySendOutcome::Retry if retries < MAX_TRANSIENT_REFUSALS => None,
            RelaySendOutcome::Retry | RelaySendOutcome::Postpone => {
                Some(RelayDeliveryOutcome::RetryAt(Timestamp::now().plus(POSTPONE_FOR), &reason))
            }
        };
        if let Some(delivery) = delivery {
            let mut tx = catalog.begin().await?;
            tx.record_delivery(url, &queued, delivery).await?;
            tx.commit().await?;
        }
        relay.state.lock().trouble = is_retry.then_some(reason);
        if is_retry {
            sleep(BACKOFF.pause_after(retries)).await;
        }
    }
}

/// Whether sending this profile or relay list would replace one that a person has published. The
/// gateway's key may be a person's own key, and their events must stay. Clients use the newest
/// version on any relay, so every relay is asked.
async fn would_replace_a_persons_event(relays: &NostrRelayLookup, event: &Event) -> bool {
    let is_ours = |event: &Event| event.tags.iter().any(|tag| tag.as_slice() == CLIENT_TAG);
    is_ours(event)
        && relays.newest_of_each(event.pubkey, event.kind).await.iter().any(|it| !is_ours(it))
}

/// Sends one event. Returns the outcome, and the reason if the relay did not accept the event.
async fn send_event(
    relay: &RelayHandle,
    connection: &nostr_sdk::Relay,
    queued: &OutboxEvent,
    event: &Event,
) -> Result<(RelaySendOutcome, String)> {
    // Count the attempt before sending, because a disconnect cancels this future.
    let count =
        *relay.unanswered_attempts.lock().entry(queued.id).and_modify(|it| *it += 1).or_insert(1);
    if count.is_multiple_of(DISCONNECTS_TO_POSTPONE + 1) {
        let is_permanent =
            count > DISCONNECTS_TO_POSTPONE + 1 && queued.json.len() > LARGE_EVENT_BYTES;
        let outcome =
            if is_permanent { RelaySendOutcome::Refused } else { RelaySendOutcome::Postpone };
        return Ok((outcome, format!("it hangs up on an event of {} bytes", queued.json.len())));
    }
    let answer = match connection.send_event(event).await {
        Ok(_) => (RelaySendOutcome::Accepted, String::new()),
        Err(SendError::RelayMessage(reason)) => {
            (classify_refusal(&reason), sanitize_relay_text(&reason))
        }
        Err(SendError::AuthenticationFailed) => {
            (RelaySendOutcome::Retry, "it did not accept the gateway's key (NIP-42)".into())
        }
        Err(SendError::Timeout) => (RelaySendOutcome::Retry, "it did not answer".into()),
        Err(error) => return Err(error.into()),
    };
    relay.unanswered_attempts.lock().remove(&queued.id);
    Ok(answer)
}

/// Returns the next event to send. Call this before every attempt, because an event may be
/// retracted while it waits.
async fn next_event(relay: &RelayHandle) -> catalog::Result<Option<OutboxEvent>> {
    let Some(queued) = relay
        .catalog
        .next_outbox_event(relay.url.as_str_without_trailing_slash(), Timestamp::now())
        .await?
    else {
        return Ok(None);
    };
    let mut tx = relay.catalog.begin().await?;
    let may_publish = tx.try_mark_sent(queued.id).await?;
    tx.commit().await?;
    Ok(may_publish.then_some(queued))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_cannot_pass_is_permanent() {
        for (reason, expected) in [
            ("duplicate: have it", RelaySendOutcome::Accepted),
            ("rate-limited: later", RelaySendOutcome::Retry),
            ("blocked: Slow down!", RelaySendOutcome::Retry),
            ("error: disk full", RelaySendOutcome::Retry),
            ("restricted: members only", RelaySendOutcome::Refused),
            ("no", RelaySendOutcome::Refused),
        ] {
            assert_eq!(classify_refusal(reason), expected);
        }
    }
}
