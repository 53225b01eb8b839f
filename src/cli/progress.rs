//! Progress bars, drawn on stderr and only when it is a terminal.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::content::printable;

/// Counts bytes, and clears itself when dropped.
pub fn bar(action: &'static str, name: &str, bytes: u64) -> ProgressBar {
    let template = "{prefix:>9.bold} {wide_msg} [{bar:20}] {decimal_bytes}/{decimal_total_bytes} {decimal_bytes_per_sec} {eta}";
    styled(ProgressBar::new(bytes), template, action, name)
}

/// Counts bytes whose end is not known.
pub fn counter(action: &'static str, name: &str) -> ProgressBar {
    let template = "{prefix:>9.bold} {wide_msg} {decimal_bytes} {decimal_bytes_per_sec}";
    styled(ProgressBar::no_length(), template, action, name)
}

/// For a wait of unknown length.
pub fn spinner(action: &'static str, name: &str) -> ProgressBar {
    let spinner =
        styled(ProgressBar::new_spinner(), "{prefix:>9.bold} {msg} {spinner}", action, name);
    spinner.enable_steady_tick(Duration::from_millis(120));
    spinner
}

fn styled(bar: ProgressBar, template: &str, action: &'static str, name: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are constants");
    bar.with_style(style.progress_chars("=> "))
        .with_prefix(action)
        .with_message(printable(name))
        .with_finish(ProgressFinish::AndClear)
}

/// One file's share of a bar. It goes back when bytes must be sent again.
#[derive(Clone)]
pub struct Share {
    bar: ProgressBar,
    counted: Arc<AtomicU64>,
}

impl Share {
    pub fn of(bar: &ProgressBar) -> Self {
        Self { bar: bar.clone(), counted: Arc::default() }
    }

    /// For a jump, which says nothing of the speed.
    pub fn set(&self, bytes: u64) {
        let before = self.counted.swap(bytes, Relaxed);
        if before != bytes {
            self.bar.set_position((self.bar.position() + bytes).saturating_sub(before));
            self.bar.reset_eta();
        }
    }

    pub fn add(&self, bytes: u64) {
        self.counted.fetch_add(bytes, Relaxed);
        self.bar.inc(bytes);
    }
}
