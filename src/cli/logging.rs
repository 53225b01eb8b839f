//! Sets up the log, which is written to stderr.

use std::io::{self, IsTerminal};

use tracing::Level;
use tracing_subscriber::{
    Layer,
    filter::{LevelFilter, Targets},
    layer::SubscriberExt,
    reload,
    util::SubscriberInitExt,
};

use crate::config::LogFormat;

fn targets(level: Level) -> Targets {
    // Dependencies log every bad packet from a stranger and every retry, so their messages are shown only
    // at the trace level.
    let others = if level == Level::TRACE { LevelFilter::DEBUG } else { LevelFilter::OFF };
    Targets::new().with_target("seedhead", level).with_default(others)
}

/// Starts logging. Returns a function that changes the log level later.
pub fn start(level: Level, format: LogFormat) -> impl Fn(Level) {
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(io::stderr)
        .log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
    };
    let (filter, handle) = reload::Layer::new(targets(level));
    tracing_subscriber::registry().with(lines).with(filter).init();
    move |level| drop(handle.reload(targets(level)))
}
